"""The compiled, threaded CPU back end for sampled entries."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlr.backends.compiled import threads
from torchlr.backends.compiled.factors import CompiledPasses
from torchlr.backends.compiled.layout import RowLayout, is_direct
from torchlr.backends.misfit import Accuracy, Linearised, Misfit
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import Clipped, SampledMisfit, Size
from torchlr.linalg.factors import Factors, Implicit, ratio
from torchlr.operators.sampling import Sampling


class CompiledMisfit(SampledMisfit):
    """The compiled, threaded CPU path. It keeps the entries sorted by row and by column.

    Problems that are `small`, and compiled only because they are many, keep the r x r blocks that they have alone.
    """

    passes = CompiledPasses()

    fused = True

    def __init__(self, operator: Sampling, y: Tensor, size: Size | None = None, small: bool = False) -> None:
        super().__init__(operator, y, size)
        self._small = small
        self._layouts: dict[int, RowLayout] = {}

    def rebound(self, operator: Sampling, y: Tensor) -> Misfit:
        return CompiledMisfit(operator, y, self.size, self._small)

    def layout(self, side: int) -> RowLayout:
        """The entries sorted by `side`."""
        if side not in self._layouts:
            operator, weights = self.operator, self.operator.weights
            values, squares = (self.y, None) if weights is None else (ratio(self.y, weights), weights.square())
            shape = operator.shape[side], operator.shape[1 - side]
            self._layouts[side] = RowLayout(operator.index(side), operator.index(1 - side), values, squares, shape)
        return self._layouts[side]

    def row_weights(self, side: int) -> Tensor:
        return self.layout(side).weight_sums()

    @cached_property
    def weight_sums(self) -> Factors:
        threads.run(self.layout, [(0,), (1,)])
        return self.row_weights(0), self.row_weights(1)

    def solves_exactly(self, factor: Tensor) -> bool:
        return is_direct(factor)

    def residual_product(self, side: int, own: Tensor | None, table: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
        """`RowLayout.residual_product` for the rows of `side`."""
        return self.layout(side).residual_product(own, table, **options)

    def affords_row_matrices(self, rank: int) -> bool:
        return self._small and super().affords_row_matrices(rank)

    def loss(self, factors: Factors) -> Tensor:
        return self.residual_product(0, *factors)[1]

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        own, table = factors[side], factors[1 - side]
        precision, rank = penalty.precision, own.shape[-1]
        if self.affords_row_matrices(rank) and (precision.shape[1] > 1 or not is_direct(own)):
            descent, loss = self.residual_product(side, own, table)
            return own + self.preconditioner(side, table, penalty)(descent + penalty.descent(own)), loss
        if precision.ndim == 4:
            precision = torch.stack(
                [
                    precision,
                    torch.zeros_like(precision) if penalty.mean_covariance is None else penalty.mean_covariance,
                ],
                2,
            )
        return self.layout(side).solve(own, table, precision, penalty.linear, accuracy.steps, accuracy.tol)

    def residual(self, factors: Factors | None, **options: Any) -> Implicit:
        def times(side: int, other: Tensor) -> Tensor:
            if factors is None:
                return self.residual_product(side, None, other, **options)[0]
            # The wanted product rides along as extra columns of the table, which a zero factor hides from the error.
            own = torch.nn.functional.pad(factors[side], (other.shape[-1], 0))
            table = torch.cat([other, factors[1 - side]], -1)
            return self.residual_product(side, own, table, **options)[0][..., : other.shape[-1]]

        return times

    def clipped(self, factors: Factors | None, limit: Tensor) -> Clipped:
        squares = self.residual(factors, limit=limit, squared=True)

        def real_squares(side: int, other: Tensor) -> Tensor:
            sums = squares(side, other.to(self.y.dtype))
            return sums.real + sums.imag if sums.is_complex() else sums  # each part was squared on its own

        return Clipped(self.residual(factors, limit=limit), real_squares)

    def gradient(self, side: int, factors: Factors) -> tuple[Tensor, Tensor]:
        return self.residual_product(side, factors[side], factors[1 - side])

    def normal_product(self, side: int, factors: Factors, step: Factors) -> Tensor:
        own, table = torch.cat([step[side], factors[side]], -1), torch.cat([factors[1 - side], step[1 - side]], -1)
        return -self.residual_product(side, own, table, data=0)[0][..., : step[0].shape[-1]]

    def linearise(self, factors: Factors) -> Linearised:
        return self.linearise_by_side(factors)
