"""A real sparse sensing matrix, sorted for the kernels that apply it and its adjoint to factors."""

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.compiled.arrays import empty_table, flat, rows_of, table_of
from torchlr.backends.compiled.sorting import Jobs, sort_by
from torchlr.linalg.factors import Implicit
from torchlr.operators.base import LinearMap, Operator
from torchlr.operators.sparse import Sparse

WIDEST = 128  # wider factors would spill from the registers, and take long to compile for


class SensingLayout:
    """Entry e reads X[rows[e], cols[e]] and adds it, times values[e], to measurement owner[e].

    It is kept three times, sorted by measurement, by row and by column, so that no two threads write to one place.
    """

    def __init__(self, owner: Tensor, rows: Tensor, cols: Tensor, values: Tensor, m: int, shape: tuple[int, int]):
        from torchlr.backends.compiled import rows as kernels

        self._kernels, self._m, self._shape = kernels, m, shape
        kind = np.int32 if max(m, *shape) < 2**31 else np.int64
        k, i, j = (flat(index).astype(kind) for index in (owner, rows, cols))
        self._by_row = sort_by(i, shape[0], j, shape[1], k, flat(values))
        self._by_column = sort_by(j, shape[1], i, shape[0], k, flat(values))
        self._by_owner = sort_by(k, m, i, shape[0], j, flat(values))
        self._jobs = [Jobs(entries[0]) for entries in (self._by_row, self._by_column, self._by_owner)]

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        """A(left @ right.mT), (B, m)."""
        out, lanes = left.new_empty(len(left), self._m), (0,) * left.shape[2]
        for one, first, second in zip(out, left.split(1), right.split(1), strict=True):
            tables = *table_of(first), table_of(second)[0]
            self._jobs[2].run(self._kernels.measure, lanes, *self._by_owner, *tables, flat(one))
        return out

    def back_project(self, v: Tensor, side: int, other: Tensor) -> Tensor:
        """A*(v) times the factor of the other side, (B, n, r)."""
        out = empty_table((len(v), self._shape[side], other.shape[2]), other.dtype)
        entries, lanes = self._by_column if side else self._by_row, (0,) * other.shape[2]
        for image, one, table in zip(out.split(1), v, other.split(1), strict=True):
            self._jobs[side].run(self._kernels.project, lanes, *entries, flat(one), *table_of(table), rows_of(image)[0])
        return out


class CompiledSparse(Sparse):
    """A `Sparse` operator whose products are compiled, except where autograd is on or the factors are too wide."""

    def __init__(self, plain: Sparse) -> None:
        vars(self).update(vars(plain.replace()))

    @property
    def _layout(self) -> SensingLayout:
        entries = self.owner, self.rows, self.cols, self.values
        return self.cached("layout", lambda: SensingLayout(*entries, self.m, self.shape))

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return self._layout.apply(left, right) if _suits(left) else super().apply(left, right)

    def back_project(self, v: Tensor) -> Implicit:
        def times(side: int, other: Tensor) -> Tensor:
            if _suits(other):
                return self._layout.back_project(v, side, other)
            return Sparse.back_project(self, v)(side, other)

        return times

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        return (Operator.half if _suits(fixed) else Sparse.half)(self, side, fixed)


def _suits(factor: Tensor) -> bool:
    return factor.shape[-1] <= WIDEST and not torch.is_grad_enabled()
