"""A real sparse sensing matrix, sorted for the kernels that apply it and its adjoint to factors."""

import numpy as np
from torch import Tensor

from torchlr.kernels.arrays import empty_table, flat, rows_of, table_of
from torchlr.kernels.sorting import Jobs, sort_by

WIDEST = 128  # wider factors would spill from the registers, and take long to compile for


class SensingLayout:
    """Entry e reads X[rows[e], cols[e]] and adds it, times values[e], to measurement owner[e].

    It is kept three times, sorted by measurement, by row and by column, so that no two threads write to one place.
    """

    def __init__(self, owner: Tensor, rows: Tensor, cols: Tensor, values: Tensor, m: int, shape: tuple[int, int]):
        from torchlr.kernels import rows as kernels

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
