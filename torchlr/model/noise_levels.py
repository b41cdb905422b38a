"""A noise level for each row and column: the variance of entry (i, j) is the common one over weight_i weight_j.

The levels of one side share an inverse gamma prior. Its strength is a pseudo-count of residuals at the common level,
so a row with few residuals stays near that, and all do if the data show little difference.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.batches import choose
from torchlr.linalg.factors import ratio

_EVIDENCE = 6.0  # standard deviations by which the rows' residuals must differ more than equal noise would make them
_MOST_PSEUDO_COUNT = 400.0  # levels that differ by under 7% change no fit, and weights slow a sweep by half
_LEAST_PSEUDO_COUNT = 1.0  # a row that its factor fits exactly must not get an infinite weight


@dataclass(kw_only=True)
class NoiseLevels:
    """Those of one side.

    Attributes:
        weights: (B, n) each row's inverse level, of mean one over the measurements.
        evidence: (B, n) the degrees of freedom behind each level, the prior's included.
        pseudo_count: (B, 1) the prior's share of those.
        differ: (B,) whether the weights are being learned, and not all one.
        unrelated: (B,) whether the rows are a table's variables, which have no reason to share a level.
    """

    weights: Tensor
    evidence: Tensor
    pseudo_count: Tensor
    differ: Tensor
    unrelated: Tensor

    @classmethod
    def equal(cls, like: Tensor, unrelated: Tensor) -> NoiseLevels:
        """For rows `like` (B, n), before any residual has been seen."""
        ones = like.new_ones(1, 1).expand_as(like)
        return cls(
            weights=ones,
            evidence=like.new_full((1, 1), torch.inf).expand_as(like),
            pseudo_count=ones[:, :1],
            differ=unrelated,
            unrelated=unrelated,
        )

    @property
    def predictive_weights(self) -> Tensor:
        """The inverse of each level's posterior mean."""
        return self.weights * (1 - 2 / self.evidence).clamp(min=0.5)

    def value(self, entries: Tensor, parts: int) -> Tensor:
        """(B,): what the levels of rows with so many `entries` (B, n) add to `PriorState.value`.

        Besides their share of the likelihood's normalisation, that is their divergence from their prior.
        """
        logs, pseudo_count = self.weights.log(), self.pseudo_count / parts
        total = (entries * logs).sum(1, keepdim=True)
        relative = logs - ratio(total, entries.sum(1, keepdim=True))
        divergence = pseudo_count * (relative.expm1() - relative) + (entries / pseudo_count).log1p() / parts
        return torch.where(self.differ, (divergence * (entries > 0)).sum(1) - total[:, 0], 0)

    def updated(
        self, *, squares: Tensor, leverage: Tensor, entries: Tensor, variance: Tensor, parts: int, due: Tensor
    ) -> tuple[NoiseLevels, Tensor]:
        """One step of EM for the problems that are `due` (B,); and the factor (B,) that the common variance takes on.

        Args:
            squares: (B, n) each row's sum of weighted squared residuals.
            leverage: (B, n) the degrees of freedom that the fit has taken from its `entries` (B, n).
            variance: (B,) the common one.
            parts: the real numbers in a measurement.
        """
        spare = (entries - leverage).clamp(min=0)
        clearly, pseudo_count = _dispersion(squares / self.weights, parts * spare)
        clearly &= pseudo_count < _MOST_PSEUDO_COUNT
        differ = self.unrelated | ((clearly | self.differ) & (pseudo_count > 0))
        pseudo_count = (pseudo_count * ~self.unrelated / parts).clamp(min=_LEAST_PSEUDO_COUNT)[:, None]
        expected = (squares + variance[:, None] * leverage) / self.weights
        new = replace(
            self,
            weights=torch.where(differ[:, None], _weights(expected, entries, pseudo_count), 1),
            evidence=torch.where(differ[:, None], parts * (pseudo_count + spare), torch.inf),
            pseudo_count=parts * pseudo_count,
            differ=differ,
        )
        growth = ratio((new.weights * expected).sum(1), (self.weights * expected).sum(1))
        return choose(due, new, self), growth.where(due, 1)


def _dispersion(squares: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the levels clearly differ, (B,); and the prior's pseudo-count by the method of moments, or zero for none.

    Each row has a sum of `squares` with `spare` degrees of freedom.
    """
    squares = ratio(squares * spare.sum(1, keepdim=True), squares.sum(1, keepdim=True))  # in units of the mean level
    share = spare / (spare + 2)
    excess = ((squares - spare).square() / (2 * (spare + 2)) - share).sum(1)
    variance_if_equal = (share * (2 * spare + 12) / (spare + 2)).sum(1)
    return excess > _EVIDENCE * variance_if_equal.sqrt(), ratio(spare.sum(1), excess)


def _weights(expected: Tensor, entries: Tensor, pseudo_count: Tensor) -> Tensor:
    """The inverse levels, from each row's expected sum of squared errors."""
    total = entries.sum(1, keepdim=True)
    expected = ratio(expected * total, expected.sum(1, keepdim=True))
    # The common level is the geometric mean: the plain one is that of the few noisiest rows.
    levels = (pseudo_count + expected) / (pseudo_count + entries)
    common = ratio((entries * levels.log()).sum(1, keepdim=True), total).exp()
    weights = (pseudo_count + entries) / (pseudo_count * common + expected)
    return weights * ratio(total, (weights * entries).sum(1, keepdim=True))
