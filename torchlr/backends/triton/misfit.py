"""The Triton back end for real sampled entries. Importing this imports Triton."""

from functools import cached_property

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy, Linearised
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import Clipped, SampledMisfit
from torchlr.backends.triton import launch
from torchlr.linalg.factors import Factors, Implicit
from torchlr.linalg.passes import FactorPasses


def _fits(factor: Tensor) -> bool:
    """Whether an r x r matrix fits in a program's registers."""
    return factor.shape[-1] <= launch.WIDTHS[-1]


class TritonPasses(FactorPasses):
    """The r x r work of a sweep in two launches, with no wait for the device."""

    def balancing(self, moments: Factors, jitter: float) -> tuple[Factors, Tensor]:
        return launch.balancing(moments, jitter) if _fits(moments[0]) else super().balancing(moments, jitter)

    def progress(self, old: Factors, new: Factors, steps: Factors, floor: float) -> tuple[Tensor, Tensor]:
        return (launch.progress if _fits(old[0]) else super().progress)(old, new, steps, floor)


class TritonMisfit(SampledMisfit):
    """Each half-step and each product is one pass over the entries, outside autograd."""

    fused = True
    passes = TritonPasses()

    def _rows(self, side: int) -> launch.SortedRows:
        return self.sorted_by(side, launch.Tasks.of, launch.SortedRows)

    def _times(self, factors: Factors | None, limit: Tensor | None = None, squared: bool = False) -> Implicit:
        def times(side: int, other: Tensor) -> Tensor:
            pair = factors and (factors[side], factors[1 - side])
            return self._rows(side).multiply(pair, other, limit=limit, squared=squared)[0]

        return times

    def solves_exactly(self, factor: Tensor) -> bool:
        return _fits(factor)

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        if not _fits(factors[side]):
            return super().solve(side, factors, penalty, accuracy)
        return self._rows(side).solve(factors[side], factors[1 - side], penalty)

    def loss(self, factors: Factors) -> Tensor:
        return self._rows(0).multiply(factors, None)[1]

    def error(self, factors: Factors | None) -> Tensor:
        if factors is None:
            return self.y
        return self.y - self.operator.weigh(launch.sample(*factors, self.operator.rows, self.operator.cols))

    def residual(self, factors: Factors | None) -> Implicit:
        return self._times(factors)

    def clipped(self, factors: Factors | None, limit: Tensor) -> Clipped:
        return Clipped(matrix=self._times(factors, limit), squares=self._times(factors, limit, squared=True))

    def row_weights(self, side: int) -> Tensor:
        return self.row_sums(side, self.y.new_ones(1, self.operator.shape[1 - side], 1))[..., 0]

    @cached_property
    def weight_sums(self) -> Factors:
        return self.row_weights(0), self.row_weights(1)

    def row_sums(self, side: int, moments: Tensor) -> Tensor:
        sums = self._rows(side).multiply(None, moments.flatten(2), target="weights")[0]
        return sums.unflatten(2, moments.shape[2:])

    def gradient(self, side: int, factors: Factors) -> tuple[Tensor, Tensor]:
        return self._rows(side).multiply((factors[side], factors[1 - side]), factors[1 - side])

    def normal_product(self, side: int, factors: Factors, step: Factors) -> Tensor:
        pair = torch.cat([step[side], factors[side]], -1), torch.cat([factors[1 - side], step[1 - side]], -1)
        return -self._rows(side).multiply(pair, factors[1 - side], target="zero")[0]

    def linearise(self, factors: Factors) -> Linearised:
        return self.linearise_by_side(factors)
