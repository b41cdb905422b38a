"""The compiled CPU back end for a real sparse sensing matrix."""

from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.compiled import threads
from torchlr.backends.compiled.arrays import aligned_zeros, as_table, flat, lanes_for, table_of
from torchlr.backends.compiled.sorting import group_starts, index_type, order_of
from torchlr.backends.misfit import Accuracy, Misfit
from torchlr.backends.penalty import Penalty
from torchlr.linalg.factors import Factors, Implicit, with_side
from torchlr.operators.base import LinearMap, Operator
from torchlr.operators.sparse import Sparse
from torchlr.operators.whitened import Diagonal, Whitened

_ENTRIES_PER_ROW = 8  # the fewest for which a thread's own copy of the result is worth clearing and adding up
_CACHED_BYTES = 2**19  # of factors that a second-level cache holds, beside their images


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

    def residual_products(
        self, factors: tuple[Any, Any], y: Tensor | None, weights: Tensor, sides: tuple[int, ...]
    ) -> tuple[list[Tensor], Tensor]:
        """The errors e = y - weights A(X), (B, m), last; and first A*(weights e) times the other factor, for `sides`.

        A `y` of None is zero, and so is the factor of a single side. `weights` is (1 or B, 1 or m).
        """
        from torchlr.backends.compiled.kernels.sensing import residual_products

        like, nothing = factors[factors[0] is None], self._values[:0]
        problems, rank, entries = len(like), like.shape[2], len(self._values)
        rows = sum(self._shape[side] for side in sides)
        parts = min(entries // (_ENTRIES_PER_ROW * rows + 1) or 1, torch.get_num_threads())
        shares = (np.arange(1, parts) * entries // parts).astype(self._start.dtype)
        cuts = [0, *self._start.searchsorted(shares).tolist(), len(self._start) - 1]
        given, each = (nothing if y is None else flat(y)).reshape(problems, -1), flat(weights).reshape(weights.shape)
        errors, lanes = np.empty((problems, cuts[-1]), nothing.dtype), lanes_for(rank)
        width, order = len(lanes), (1, 0) if sides == (1,) else (0, 1)
        shared = {side: table_of(factors[side]).reshape(problems, -1) for side in (0, 1) if side not in sides}
        matrix = self._start, self._index[order[0]], self._index[order[1]], self._values
        far, found = sum(self._shape) * width * nothing.itemsize > _CACHED_BYTES, {}

        def table_for(side: int, b: int, part: int) -> np.ndarray:
            """A side's factor, with a new image beside each row if it is wanted, so that one fetch brings both."""
            if side in shared:
                return shared[side][b]
            factor = factors[side]
            both = aligned_zeros(self._shape[side] * width * (1 if factor is None else 2), nothing.dtype)
            by_row = torch.from_numpy(both).view(self._shape[side], -1, width)
            if factor is not None:
                by_row.numpy()[:, 0, :rank] = factor.detach().numpy()[b]
            found[side, b, part] = by_row[:, -1, :rank]
            return both

        def task(b: int, part: int) -> None:
            pair, vectors = (
                tuple(table_for(side, b, part) for side in order),
                (given[b], each[b % len(each)], errors[b]),
            )
            predicts = factors[order[0]] is not None
            residual_products(cuts[part], cuts[part + 1], lanes, matrix, pair, vectors, predicts, len(sides), far)

        def total(side: int, b: int) -> Tensor:
            return reduce(torch.add, (found[side, b, part] for part in range(parts)))

        threads.run(task, list(product(range(problems), range(parts))))
        return [torch.stack([total(side, b) for b in range(problems)]) for side in sides], torch.from_numpy(errors)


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
        return self.layout.residual_products((left, right), None, -left.new_ones(1, 1), sides=())[1]

    def back_project(self, v: Tensor) -> Implicit:
        def times(side: int, other: Tensor) -> Tensor:
            if torch.is_grad_enabled():
                return Sparse.back_project(self, v)(side, other)
            factors = with_side((other.expand(len(v), -1, -1),) * 2, side, None)
            return self.layout.residual_products(factors, v, v.new_ones(1, 1), sides=(side,))[0][0]

        return times

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        return (Sparse.half if torch.is_grad_enabled() else Operator.half)(self, side, fixed)


class SparseMisfit(Misfit):
    """The misfit of a weighted `CompiledSparse` operator, where the errors and their back-projection take one pass.

    It keeps the last errors, since the checks and the report of a fit all ask for those at its final factors.
    """

    def __init__(self, operator: Operator, y: Tensor) -> None:
        super().__init__(operator, y)
        found = _unwrapped(operator, y)
        assert found is not None
        self._sparse, self._weights = found
        self._last: tuple[Factors, Tensor] | None = None

    @staticmethod
    def suits(operator: Operator, y: Tensor) -> bool:
        """Whether the operator is of this kind."""
        return _unwrapped(operator, y) is not None

    def descent(self, factors: Factors) -> tuple[list[Tensor], Tensor]:
        """`Linearised.descent` and the loss, outside autograd."""
        images, error = self._sparse.layout.residual_products(factors, self.y, self._weights, sides=(0, 1))
        self._last = (factors[0].clone(), factors[1].clone()), error
        return images, self.squares(error)

    def error(self, factors: Factors | None) -> Tensor:
        if factors is None or torch.is_grad_enabled():
            return super().error(factors)
        if self._last is None or not all(map(torch.equal, factors, self._last[0])):
            self._last = (factors[0].clone(), factors[1].clone()), super().error(factors)
        return self._last[1].clone()

    def loss(self, factors: Factors) -> Tensor:
        return self.squares(self.error(factors))

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        if torch.is_grad_enabled():
            return super().solve(side, factors, penalty, accuracy)
        x, fixed = factors[side], as_table(factors[1 - side])

        def products(own: Tensor, y: Tensor | None) -> tuple[list[Tensor], Tensor]:
            pair = with_side((fixed, fixed), side, own)
            return self._sparse.layout.residual_products(pair, y, self._weights, sides=(side,))

        (descent,), error = products(x, self.y)
        step = accuracy.solution(
            lambda direction: penalty.times(direction) - products(direction, None)[0][0],
            penalty.descent(x) + descent,
            self.preconditioner(side, factors[1 - side], penalty),
        )
        return x + step, self.squares(error)


def _unwrapped(operator: Operator, y: Tensor) -> tuple[CompiledSparse, Tensor] | None:
    """The sparse matrix and the weights (1 or B, 1 or m) of its measurements, if the operator is no more than that."""
    weights = y.new_ones(1, 1)
    while isinstance(operator, Whitened) and isinstance(operator.whitener, Diagonal):
        weights = weights * operator.whitener.weights
        operator = operator.inner
    return (operator, weights) if isinstance(operator, CompiledSparse) else None
