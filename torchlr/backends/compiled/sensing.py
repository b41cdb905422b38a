"""The compiled CPU back end for a real sparse sensing matrix."""

from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.compiled import threads
from torchlr.backends.compiled.arrays import empty_table, flat, lanes_for, reals_of, table_of
from torchlr.backends.compiled.kernels.arguments import Matrix, Tables
from torchlr.backends.compiled.sorting import group_starts, index_type, order_of
from torchlr.linalg.factors import Implicit
from torchlr.operators.base import LinearMap, Operator
from torchlr.operators.sparse import Sparse

_ENTRIES_PER_ROW = 8  # the fewest for which a thread's own copy of the result is worth clearing and adding up


class SensingLayout:
    """The entries of a `Sparse` operator for one problem, in the order of their measurements."""

    def __init__(self, operator: Sparse) -> None:
        self._shape, kind = operator.shape, index_type(max(operator.shape))
        owner, values = flat(operator.owner), flat(operator.values)
        rows, cols = (flat(index).astype(kind, copy=False) for index in (operator.rows, operator.cols))
        start = group_starts(owner, operator.m)
        if start is None:
            order = order_of(owner, operator.m, len(owner))
            start, rows, cols, values = group_starts(owner[order], operator.m), rows[order], cols[order], values[order]
        assert start is not None
        self._start, self._index, self._values = start, (rows, cols), values

    def residual_product(
        self, side: int, own: Tensor | None, other: Tensor, y: Tensor | None, weights: Tensor, wanted: bool = True
    ) -> tuple[Tensor, Tensor]:
        """A*(weights e) times `other` if it is `wanted`, and the errors e = y - weights A(X), (B, m).

        X has the factor `own` on `side`, and `other`; None is zero. `weights` is (1 or B, 1 or m).
        """
        from torchlr.backends.compiled.kernels.sensing import residual_product

        (problems, _, rank), n, nothing = other.shape, self._shape[side], self._values[:0]
        parts = int(np.clip(len(self._values) // (_ENTRIES_PER_ROW * n), 1, torch.get_num_threads()))
        cuts = [0, *self._start.searchsorted(np.arange(1, parts) * len(self._values) // parts), len(self._start) - 1]
        images, errors = (
            empty_table((parts * problems, n * wanted, rank), other.dtype),
            other.new_empty(problems, cuts[-1]),
        )
        outs, weights = reals_of(images).reshape(parts, problems, -1), weights.expand(problems, -1)
        matrix = Matrix(start=self._start, index=self._index[1 - side], values=self._values, scale=None, weights=None)
        owns, others = (nothing if table is None else table_of(table) for table in (own, other))

        def task(problem: int, part: int, first: int, last: int) -> None:
            tables = Tables(
                own=owns.reshape(problems, -1)[problem],
                other=others.reshape(problems, -1)[problem],
                out=outs[part, problem],
                rank=rank,
                rows=n,
            )
            tables.out.fill(0)
            vectors = nothing if y is None else flat(y[problem]), flat(weights[problem]), flat(errors[problem])
            residual_product(int(first), int(last), lanes_for(rank), matrix, self._index[side], tables, *vectors)

        threads.run(task, [(b, part, *cut) for b in range(problems) for part, cut in enumerate(pairwise(cuts))])
        for out in outs[1:]:
            outs[0] += out
        return images[:problems], errors


class CompiledSparse(Sparse):
    """A `Sparse` operator whose products are compiled, except where autograd is on."""

    def __init__(self, plain: Sparse) -> None:
        vars(self).update(vars(plain.replace()))

    @property
    def layout(self) -> SensingLayout:
        return self.cached("layout", lambda: SensingLayout(self))

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        if torch.is_grad_enabled():
            return super().apply(left, right)
        return self.layout.residual_product(0, left, right, None, -left.new_ones(1, 1), wanted=False)[1]

    def back_project(self, v: Tensor) -> Implicit:
        def times(side: int, other: Tensor) -> Tensor:
            if torch.is_grad_enabled():
                return Sparse.back_project(self, v)(side, other)
            return self.layout.residual_product(side, None, other.expand(len(v), -1, -1), v, v.new_ones(1, 1))[0]

        return times

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        return (Sparse.half if torch.is_grad_enabled() else Operator.half)(self, side, fixed)
