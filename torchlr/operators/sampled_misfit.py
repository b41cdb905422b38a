"""The data term of sampled entries, whose normal equations split by row: in PyTorch, and compiled."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchlr.kernels import threads
from torchlr.kernels.layout import RowLayout, is_direct
from torchlr.linalg.cg import Map
from torchlr.linalg.factors import Factors, Implicit, gaussian, inverse, outer, power, ratio
from torchlr.linalg.svd import nonbacktracking_subspace
from torchlr.linalg.tall import CompiledTall
from torchlr.operators.misfit import Accuracy, Linearised, Misfit, Penalty, times_rows

if TYPE_CHECKING:
    from torchlr.operators.sampling import Sampling

COMPILE_FROM = 300_000  # entries in all; below this, a whole solve in PyTorch takes about as long as loading Numba
_CLIP = 1.5  # root mean squares; a few large values would otherwise capture the start


class Clipped(NamedTuple):
    """A residual matrix with its entries clipped, and the matrix of their squared moduli."""

    matrix: Implicit
    squares: Implicit


class SampledMisfit(Misfit):
    """The PyTorch path: for accelerators, small problems and autograd."""

    operator: Sampling
    splits_by_row = True

    def affords_blocks(self, rank: int) -> bool:
        """Whether an r x r matrix for each row is cheap, in time (rank^2 an entry) and in memory."""
        rows, problems = sum(self.operator.shape), len(self.y)
        return (self.operator.m + rows * rank) * rank**2 <= 2**28 and problems * rows * rank**2 <= 2**26

    def entries_per_row(self, side: int) -> Tensor:
        weights = self.operator.weights
        return self.energy[side] if weights is None else self.operator.tally(side, (weights > 0).to(weights.dtype))

    @cached_property
    def _squared_weights(self) -> Tensor:
        return self.operator.weigh(self.operator.weigh(torch.ones_like(self.y.real)))

    @cached_property
    def weight_matrix(self) -> Tensor:
        operator, (n1, n2) = self.operator, self.operator.shape
        places = (operator.rows.long() * n2 + operator.cols).expand_as(self.y)
        sums = self._squared_weights.new_zeros(len(self.y), n1 * n2).scatter_add(1, places, self._squared_weights)
        return sums.to(self.y.dtype).unflatten(1, (n1, n2))

    def blocks(self, side: int, moments: Tensor) -> Tensor:
        operator = self.operator
        if operator.shape[0] * operator.shape[1] <= 8 * operator.m:  # hardly larger than the indices, and far faster
            sums = (self.weight_matrix.mT if side else self.weight_matrix) @ moments.flatten(2)
        else:
            sums = operator.pattern(side, len(self.y)).times(self._squared_weights, moments.flatten(2))
        return operator.total(sums).unflatten(2, moments.shape[2:])

    def preconditioner(self, side: int, fixed: Tensor, penalty: Penalty) -> Map:
        if not self.affords_blocks(fixed.shape[-1]):
            return super().preconditioner(side, fixed, penalty)
        exact = penalty.inverse
        if exact is None:
            exact = inverse(self.blocks(side, outer(fixed)) + penalty.matrices)
        return lambda x: times_rows(exact, x)

    def _step(self, normal: Map, descent: Tensor, precondition: Map, accuracy: Accuracy) -> Tensor:
        if self.affords_blocks(descent.shape[-1]):
            return precondition(descent)  # with the exact inverse, CG's first step
        return super()._step(normal, descent, precondition, accuracy)

    def clipped(self, factors: Factors | None) -> Clipped:
        """The residual, with its real and imaginary parts clipped."""
        error = self.error(factors)
        limit = self._limit(self.squares(error))[:, None].to(error.real.dtype)
        error = self.operator.weigh(error)
        values = error.real.clamp(-limit, limit)
        if error.is_complex():
            values = torch.complex(values, error.imag.clamp(-limit, limit))

        def matrix(entries: Tensor) -> Implicit:
            return lambda side, other: self.operator.pattern(side, len(entries)).times(entries, other.conj())

        return Clipped(matrix(values), matrix(power(values)))

    def _limit(self, loss: Tensor) -> Tensor:
        return _CLIP * ratio(loss, self.count * (2 if self.y.is_complex() else 1)).sqrt()

    def directions(self, factors: Factors | None, rank: int, seed: int) -> Tensor:
        matrix, squares = self.clipped(factors)
        rows, cols = (ratio(torch.ones_like(w), w + w.mean(1, keepdim=True))[..., None] for w in self.energy)
        echoes = squares(0, cols), squares(1, rows)
        first = gaussian((1, cols.shape[1], rank), self.y, seed)
        return nonbacktracking_subspace(matrix, (rows, cols), echoes, first, self.tall)


class CompiledMisfit(SampledMisfit):
    """The compiled, threaded CPU path. It keeps the entries sorted by row and by column.

    Problems that are `small`, and compiled only because they are many, keep the r x r blocks that they have alone.
    """

    tall = CompiledTall()

    def __init__(self, operator: Sampling, y: Tensor, small: bool = False) -> None:
        super().__init__(operator, y)
        self._small = small

    @cached_property
    def layouts(self) -> tuple[RowLayout, RowLayout]:
        operator, built = self.operator, {}
        values = self.y if operator.weights is None else ratio(self.y, operator.weights)
        weights = None if operator.weights is None else operator.weights.square()

        def build(side: int) -> None:
            shape = operator.shape[side], operator.shape[1 - side]
            built[side] = RowLayout(operator.index(side), operator.index(1 - side), values, weights, shape)

        threads.run(build, [(0,), (1,)])
        return built[0], built[1]

    @cached_property
    def energy(self) -> Factors:
        return self.layouts[0].energy(), self.layouts[1].energy()

    def spread(self, side: int, own: Tensor | None, table: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
        """`RowLayout.spread` for the rows of `side`."""
        return self.layouts[side].spread(own, table, **options)

    def affords_blocks(self, rank: int) -> bool:
        return self._small and super().affords_blocks(rank)

    def loss(self, factors: Factors) -> Tensor:
        return self.spread(0, *factors)[1]

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        own, table = factors[side], factors[1 - side]
        shift, rank = penalty.shift, own.shape[-1]
        if self.affords_blocks(rank) and (shift.shape[1] > 1 or not is_direct(own)):
            descent, loss = self.spread(side, own, table)
            return own + self.preconditioner(side, table, penalty)(descent + penalty.descent(own)), loss
        if shift.ndim == 4:
            shift = torch.stack([shift, torch.zeros_like(shift) if penalty.blur is None else penalty.blur], 2)
        return self.layouts[side].solve(own, table, shift, penalty.pull, accuracy.steps, accuracy.tol)

    def residual(self, factors: Factors | None, **options: Any) -> Implicit:
        def times(side: int, other: Tensor) -> Tensor:
            if factors is None:
                return self.spread(side, None, other, **options)[0]
            # The wanted product rides along as extra columns of the table, which a zero factor hides from the error.
            own = torch.nn.functional.pad(factors[side], (other.shape[-1], 0))
            table = torch.cat([other, factors[1 - side]], -1)
            return self.spread(side, own, table, **options)[0][..., : other.shape[-1]]

        return times

    def clipped(self, factors: Factors | None) -> Clipped:
        limit = self._limit(self.total_power if factors is None else self.loss(factors))
        squares = self.residual(factors, limit=limit, squared=True)

        def real_squares(side: int, other: Tensor) -> Tensor:
            sums = squares(side, other.to(self.y.dtype))
            return sums.real + sums.imag if sums.is_complex() else sums  # each part was squared on its own

        return Clipped(self.residual(factors, limit=limit), real_squares)

    def linearise(self, factors: Factors) -> Linearised:
        (to_left, loss), (to_right, _) = self.spread(0, *factors), self.spread(1, *factors[::-1])

        def normal(step: Factors) -> Factors:
            left, right = torch.cat([factors[0], step[0]], -1), torch.cat([step[1], factors[1]], -1)
            rank = step[0].shape[-1]
            images = self.spread(0, left, right, data=0)[0], self.spread(1, right, left, data=0)[0]
            return -images[0][..., rank:], -images[1][..., :rank]

        return Linearised(loss, (to_left, to_right), normal)
