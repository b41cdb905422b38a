"""What is left of the priors of fits of several ranks, in one width, for their gradient and their report."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.backends.misfit import Misfit
from torchlr.backends.penalty import Penalty
from torchlr.linalg.batches import tree_map
from torchlr.linalg.factors import Factors, identity
from torchlr.model.priors import FeatureSlopes, NewRowPrior, PriorState, RowCovariances


@dataclass(kw_only=True)
class FrozenPrior(PriorState):
    """It learns nothing more, and holds the columns past a problem's own rank at zero."""

    penalties: tuple[Penalty, ...]
    new_rows: NewRowPrior
    noise: Tensor | None
    weights: Factors
    predictive: tuple[Tensor, ...]
    row_covariances: tuple[RowCovariances | None, ...]
    feature_slopes: tuple[FeatureSlopes | None, ...]

    @classmethod
    def of(cls, prior: PriorState, misfit: Misfit, factors: Factors, width: int) -> FrozenPrior:
        extra = width - factors[0].shape[-1]
        hold = torch.diag(pad(factors[0].real.new_ones(extra), (width - extra, 0)))

        def wide(vectors: Tensor) -> Tensor:
            return pad(vectors, (0, extra))

        def square(matrices: Tensor) -> Tensor:
            return pad(matrices, (0, extra, 0, extra))

        def penalty(side: int) -> Penalty:
            own, rows = prior.penalty(misfit, side, factors[1 - side])[0], factors[side].shape[:2]
            precision = square(own.matrices.to(own.linear.dtype)) + hold
            return Penalty(precision=precision.expand(*rows, -1, -1), linear=wide(own.linear).expand(*rows, -1))

        def covariances(side: int) -> RowCovariances | None:
            if (own := prior.covariances(misfit, side)) is None:
                return None
            exact = square(own.at(torch.arange(factors[side].shape[1], device=hold.device)))
            return replace(own, exact=exact, moment=square(own.moment), precision=square(own.precision) + hold)

        def slopes(side: int) -> FeatureSlopes | None:
            if (own := prior.slopes(side)) is None:
                return None
            return FeatureSlopes(
                slopes=wide(own.slopes), intercept=wide(own.intercept), precision=square(own.precision) + hold
            )

        new, (ones, other_ones) = prior.for_new_rows(factors), map(torch.ones_like, misfit.weight_sums)
        predictive = [prior.predictive_weights(side) for side in (0, 1)]
        return cls(
            penalties=(penalty(0), penalty(1)),
            new_rows=NewRowPrior(
                precision=square(new.precision) + hold * (prior.deviation is not None),
                mean_covariance=square(new.mean_covariance),
                linear=wide(new.linear),
            ),
            noise=prior.deviation,
            weights=prior.noise_weights or (ones, other_ones),
            predictive=tuple(
                one if own is None else own for own, one in zip(predictive, (ones, other_ones), strict=True)
            ),
            row_covariances=(covariances(0), covariances(1)),
            feature_slopes=(slopes(0), slopes(1)),
        )

    @staticmethod
    def joined(groups: list[tuple[Tensor, FrozenPrior]]) -> FrozenPrior:
        """One prior for the batch, from each group's index and prior."""
        order = torch.cat([index for index, _ in groups]).argsort()
        return tree_map(lambda *parts: torch.cat(parts)[order], *(prior for _, prior in groups))

    @property
    def deviation(self) -> Tensor | None:
        return self.noise

    @property
    def noise_weights(self) -> Factors | None:
        return self.weights if any((part != 1).any() for part in self.weights) else None

    def predictive_weights(self, side: int) -> Tensor | None:
        return self.predictive[side]

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        return self.penalties[side], self

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        return (identity(factors[0]), identity(factors[1])), self

    def for_new_rows(self, factors: Factors) -> NewRowPrior:
        return self.new_rows

    def covariances(self, misfit: Misfit, side: int) -> RowCovariances | None:
        return self.row_covariances[side]

    def slopes(self, side: int) -> FeatureSlopes | None:
        return self.feature_slopes[side]
