"""What is left of the priors of fits of several ranks, in one width, for their gradient and their report."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.backends.misfit import Misfit
from torchlr.backends.penalty import Penalty
from torchlr.linalg.batches import tree_map
from torchlr.linalg.cg import Map
from torchlr.linalg.factors import Factors, identity
from torchlr.model.posterior import FactorPosterior, holding
from torchlr.model.priors.base import PriorState


@dataclass(kw_only=True)
class FrozenPrior(PriorState):
    """It learns nothing more, and holds the columns past a problem's own rank at zero."""

    penalties: tuple[Penalty, ...]
    posteriors: tuple[FactorPosterior, ...]
    noise: Tensor | None
    weights: tuple[Tensor, ...]

    @classmethod
    def of(cls, prior: PriorState, misfit: Misfit, factors: Factors, width: int) -> FrozenPrior:
        extra = width - factors[0].shape[-1]

        def penalty(side: int) -> Penalty:
            narrow, rows = prior.penalty(misfit, side, factors[1 - side])[0], factors[side].shape[:2]
            precision = narrow.matrices.to(narrow.linear.dtype)
            precision = pad(precision, (0, extra, 0, extra)) + holding(precision, extra)
            linear = pad(narrow.linear, (0, extra))
            wide = Penalty(precision=precision.expand(*rows, -1, -1), linear=linear.expand(*rows, -1))
            if (coupling := narrow.coupling) is not None:
                wide.coupling = lambda x: pad(coupling(x[..., : width - extra]), (0, extra))
            return wide

        return cls(
            penalties=(penalty(0), penalty(1)),
            posteriors=tuple(prior.posterior(misfit, s, factors).widened(width, factors[s].shape[1]) for s in (0, 1)),
            noise=prior.deviation,
            weights=prior.noise_weights or tuple(map(torch.ones_like, misfit.weight_sums)),
        )

    @staticmethod
    def joined(groups: list[tuple[Tensor, FrozenPrior]]) -> FrozenPrior:
        """One prior for the batch, from each group's index and prior."""
        order = torch.cat([index for index, _ in groups]).argsort()
        whole = tree_map(lambda *parts: torch.cat(parts)[order], *(prior for _, prior in groups))
        for side, penalty in enumerate(whole.penalties):
            coupled = [(index, own) for index, prior in groups if (own := prior.penalties[side].coupling)]
            penalty.coupling = partial(_coupling_by_group, coupled) if coupled else None
        return whole

    @property
    def deviation(self) -> Tensor | None:
        return self.noise

    @property
    def noise_weights(self) -> Factors | None:
        rows, cols = self.weights
        return (rows, cols) if (rows != 1).any() or (cols != 1).any() else None

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        return self.penalties[side], self

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        return (identity(factors[0]), identity(factors[1])), self

    def posterior(self, misfit: Misfit, side: int, factors: Factors) -> FactorPosterior:
        return self.posteriors[side]


def _coupling_by_group(groups: list[tuple[Tensor, Map]], x: Tensor) -> Tensor:
    product = torch.zeros_like(x)
    for index, coupling in groups:
        product = product.index_copy(0, index, coupling(x[index]))
    return product
