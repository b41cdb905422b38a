"""The PyTorch back end for sampled entries, whose normal equations split by row. The others build on it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from torchlr.backends.misfit import ROUGH, Accuracy, Linearised, Misfit
from torchlr.backends.penalty import Penalty
from torchlr.backends.segments import Design, SegmentedRows, Segments
from torchlr.linalg.cg import Map, conjugate_gradient
from torchlr.linalg.factors import Factors, Implicit, gaussian, outer, power, ratio
from torchlr.linalg.rows import invert_each, solve_each, times_rows
from torchlr.linalg.svd import nonbacktracking_subspace, sampled_subspace
from torchlr.operators.sampling import Sampling

Order = TypeVar("Order")
Rows = TypeVar("Rows")

_LARGEST_DIRECT = 16  # up to this rank, a row's normal matrix costs less to form than a few steps of CG
_MOST_DIRECT = 2**27  # elements of those matrices for one side: 512 MB in float32
_MOST_OPERATIONS, _MOST_ELEMENTS = 2**28, 2**26  # for the rows' matrices: a tenth of a second, and 256 MB
_FEWEST_TO_WALK = 2**13  # rows and columns; a random start has 1 / n of its power in the leading directions
# Without columns to spare it often all but misses one of them. Those that share a row's cache line cost little.
_SPARE, _CHEAP_WIDTH = 6, 16
CLIP = 1.5  # root mean squares; a few large values would otherwise capture the start


class Size(NamedTuple):
    """What the cost of one problem depends on: its entries, and the rows of both factors."""

    entries: int
    rows: int

    @classmethod
    def of(cls, operator: Sampling) -> Size:
        return cls(entries=operator.m, rows=sum(operator.shape))


class Clipped(NamedTuple):
    """A residual matrix with its entries clipped, and the matrix of their squared moduli."""

    matrix: Implicit
    squares: Implicit


def clip(errors: Tensor, limit: Tensor) -> Tensor:
    """`errors` (B, m) with their real and imaginary parts clipped at `limit` (B,)."""
    limit = limit[:, None].to(errors.real.dtype)
    real = errors.real.clamp(-limit, limit)
    return torch.complex(real, errors.imag.clamp(-limit, limit)) if errors.is_complex() else real


class SampledMisfit(Misfit):
    """The PyTorch path: for accelerators, small problems and autograd."""

    operator: Sampling
    splits_by_row = True
    sweep_accuracy = ROUGH

    def __init__(self, operator: Sampling, y: Tensor, size: Size | None = None) -> None:
        super().__init__(operator, y)
        self.size = size or Size.of(operator)
        self._orders: dict[tuple[int, Callable], Any] = operator.cached(("orders", len(y)), dict)
        self._arranged: dict[tuple[int, Callable], Any] = {}

    def rebound(self, operator: Sampling, y: Tensor) -> Misfit:
        other = type(self)(operator, y, self.size)
        if operator.rows is self.operator.rows and operator.cols is self.operator.cols and len(y) == len(self.like):
            other._orders = self._orders  # new weights or values need no new sort
        return other

    def sorted_by(self, side: int, sort: Callable[..., Order], arrange: Callable[[Order, Tensor, Any], Rows]) -> Rows:
        """`arrange(sort(rows, cols, shape), y, weights)` with `side` as the rows. Both are computed once."""
        key, operator = (side, sort), self.operator
        if key not in self._orders:
            rows, cols = (operator.index(s).expand(len(self.like), -1) for s in (side, 1 - side))
            self._orders[key] = sort(rows, cols, (operator.shape[side], operator.shape[1 - side]))
        if key not in self._arranged:
            self._arranged[key] = arrange(self._orders[key], self.y, operator.weights)
        return self._arranged[key]

    def affords_row_matrices(self, rank: int) -> bool:
        """Whether an r x r matrix for each row is cheap, in time (rank^2 an entry) and in memory."""
        entries, rows = self.size
        operations, elements = (entries + rows * rank) * rank**2, len(self.like) * rows * rank**2
        return operations <= _MOST_OPERATIONS and elements <= _MOST_ELEMENTS

    def squared_errors(self, factors: Factors) -> Factors:
        """For each side, (B, n): each row's share of the loss."""
        squares = power(self.error(factors))
        return self.operator.tally(0, squares), self.operator.tally(1, squares)

    def weighted_by_rows(self, weights: Factors) -> Misfit:
        """The misfit with the squared error of entry (i, j) multiplied by weights[0][:, i] weights[1][:, j]."""
        rows, cols = (
            part.sqrt().gather(1, self.operator.index(s).long().expand(len(part), -1)) for s, part in enumerate(weights)
        )
        return self._on_same_entries(self.weighted(rows * cols))

    def _on_same_entries(self, other: Misfit) -> Misfit:
        """`other`, whose weights are positive where these are, spared from counting them again."""
        vars(other).update(count=self.count, _entries_per_row=self._entries_per_row)
        return other

    def row_weights(self, side: int) -> Tensor:
        """One side of `weight_sums`."""
        return self.weight_sums[side]

    def gradient(self, side: int, factors: Factors) -> tuple[Tensor, Tensor]:
        """One side of `Linearised.descent`, and the loss."""
        error = self.error(factors)
        return self.operator.back_project(error)(side, factors[1 - side]), self.squares(error)

    def normal_product(self, side: int, factors: Factors, step: Factors) -> Tensor:
        """One side of `Linearised.normal`."""
        image = self.operator.apply(torch.cat([factors[0], step[0]], -1), torch.cat([step[1], factors[1]], -1))
        return self.operator.back_project(image)(side, factors[1 - side])

    def linearise_by_side(self, factors: Factors) -> Linearised:
        """`linearise`, for a back end that keeps the entries once for each side."""
        (to_left, loss), (to_right, _) = self.gradient(0, factors), self.gradient(1, factors)
        return Linearised(
            loss=loss,
            descent=(to_left, to_right),
            normal=lambda step: (self.normal_product(0, factors, step), self.normal_product(1, factors, step)),
        )

    def entries_per_row(self, side: int) -> Tensor:
        return self._entries_per_row[side]

    @cached_property
    def _entries_per_row(self) -> Factors:
        return self._count_entries()

    def _count_entries(self) -> Factors:
        if (weights := self.operator.weights) is None:
            return self.weight_sums
        present = (weights > 0).to(weights.dtype)
        return self.operator.tally(0, present), self.operator.tally(1, present)

    @cached_property
    def _squared_weights(self) -> Tensor:
        return self.operator.weigh(self.operator.weigh(torch.ones_like(self.y.real)))

    @cached_property
    def weight_matrix(self) -> Tensor:
        """The squared weight on each entry of X, (B, n1, n2)."""
        return self._summed(self._squared_weights).to(self.like.dtype)

    def _summed(self, values: Tensor) -> Tensor:
        """The sum of `values` (B, m) on each entry of X, (B, n1, n2)."""
        n1, n2 = self.operator.shape
        places = (self.operator.rows.long() * n2 + self.operator.cols).expand_as(values)
        return values.new_zeros(len(values), n1 * n2).scatter_add(1, places, values).unflatten(1, (n1, n2))

    def row_sums(self, side: int, moments: Tensor) -> Tensor:
        """For each row of `side`, the weighted sum of `moments` (B, n, ...) over the rows that it meets."""
        operator = self.operator
        if operator.shape[0] * operator.shape[1] <= 8 * operator.m:  # hardly larger than the indices, and far faster
            sums = (self.weight_matrix.mT if side else self.weight_matrix) @ moments.flatten(2)
        else:
            sums = operator.pattern(side, len(self.like)).times(self._squared_weights, moments.flatten(2))
        return operator.total(sums).unflatten(2, moments.shape[2:])

    def preconditioner(self, side: int, fixed: Tensor, penalty: Penalty) -> Map:
        if penalty.inverse is not None or not self.affords_row_matrices(fixed.shape[-1]):
            return super().preconditioner(side, fixed, penalty)
        exact = invert_each(self.row_sums(side, outer(fixed)) + penalty.matrices)
        return lambda x: times_rows(exact, x)

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        x, fixed, rank = factors[side], factors[1 - side], factors[0].shape[-1]
        direct = self.affords_row_matrices(rank) or (rank <= _LARGEST_DIRECT and x.numel() * rank <= _MOST_DIRECT)
        design = Design(self.sorted_by(side, Segments.of, SegmentedRows), fixed, keep=not direct)
        descent, loss, matrices = design.equations(x, with_matrices=direct and penalty.inverse is None)
        descent = descent + penalty.descent(x)
        if matrices is not None:
            return x + solve_each(matrices + penalty.matrices, descent), loss
        precondition = self.preconditioner(side, fixed, penalty)
        return x + self._step(lambda p: design.normal(p) + penalty.times(p), descent, precondition, accuracy), loss

    def _step(self, normal: Map, descent: Tensor, precondition: Map, accuracy: Accuracy) -> Tensor:
        if self.affords_row_matrices(descent.shape[-1]):
            return precondition(descent)  # with the exact inverse, CG's first step
        return conjugate_gradient(normal, descent, precondition, tol=accuracy.tol, max_steps=accuracy.steps, dims=1)

    def clipped(self, factors: Factors | None, limit: Tensor) -> Clipped:
        """The residual, with its real and imaginary parts clipped at `limit` (B,)."""
        values = clip(self.operator.weigh(self.error(factors)), limit)

        def matrix(entries: Tensor) -> Implicit:
            return lambda side, other: self.operator.pattern(side, len(entries)).times(entries, other.conj())

        return Clipped(matrix(values), matrix(power(values)))

    def directions(self, factors: Factors | None, rank: int, seed: int) -> Tensor:
        loss = self.total_power if factors is None else self.loss(factors)
        limit = CLIP * ratio(loss, self.count * (2 if self.like.is_complex() else 1)).sqrt()
        matrix, squares = self.clipped(factors, limit)

        def first(width: int) -> Tensor:
            return gaussian((1, self.operator.shape[1], width), self.like, seed)

        if min(self.operator.shape) < _FEWEST_TO_WALK:
            return sampled_subspace(matrix, squares, self.weight_sums, first(rank), self.passes)
        width = max(rank, min(rank + _SPARE, _CHEAP_WIDTH))
        return nonbacktracking_subspace(matrix, squares, self.weight_sums, first(width), self.passes, rank)
