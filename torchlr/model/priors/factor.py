"""The learned Gaussian prior on one factor."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.backends.penalty import Penalty
from torchlr.linalg.factors import diagonal, gram, jitter_for, power, ratio
from torchlr.linalg.passes import FactorPasses
from torchlr.linalg.rows import invert_each
from torchlr.model.features import Features, Regression
from torchlr.model.offsets import OFFSETS, row_mean
from torchlr.model.priors.statistics import RowStatistics, log_determinants, rebased_moments

_DRIFT, _FEATURES_DRIFT = 1e-2, 3e-2


class Floors(NamedTuple):
    """Yardsticks (B, r) for the variances of a factor's columns.

    Attributes:
        least: below this a column could not grow back, even if the residual called for it.
        resolution: the variance that the noise would leave in an average row, with no prior.
    """

    least: Tensor
    resolution: Tensor


@dataclass(kw_only=True)
class FactorPrior:
    """Independent rows, each N(mean + slopes^T features, covariance).

    A subclass may couple the rows: it overrides `penalty`, `value` and `updated`. Its tensors lead with the batch.
    Second moments are E[conj(x) x^T] for a row x, and the members after `features` are set by `started`.

    Attributes:
        features: what the mean is regressed on, or None.
        mean, covariance: (B, 1, r) and (B, r, r). They are also all that is known of a new row.
        ones: the column that is held at one for the offsets, or None.
        is_fitted: (B,) false until the first `updated`.
    """

    features: Features | None = None
    mean: Tensor = None  # type: ignore[assignment]
    covariance: Tensor = None  # type: ignore[assignment]
    regression: Regression | None = None
    ones: int | None = None
    is_fitted: Tensor = None  # type: ignore[assignment]

    def started(self, factor: Tensor, measured: Tensor, ones: int | None, earlier: Self | None) -> Self:
        """The prior before its first update, with what an `earlier` one had learned of the columns that both have."""
        problems, _, rank = factor.shape
        zeros = factor.new_zeros(problems, rank, rank)
        fresh = {"mean": zeros[:, :1], "ones": ones, "is_fitted": measured.new_zeros(problems, dtype=torch.bool)}
        if earlier is None:
            regression = self.features and Regression.of(self.features, measured, factor)
            return replace(self, covariance=zeros, regression=regression, features=None, **fresh)  # type: ignore[arg-type]
        extra, regression = rank - earlier.mean.shape[-1], earlier.regression
        regression = regression and replace(regression, slopes=pad(regression.slopes, (0, extra)))
        return replace(earlier, covariance=pad(earlier.covariance, (0, extra) * 2), regression=regression, **fresh)  # type: ignore[arg-type]

    @property
    def drift(self) -> float:
        """See `Prior.drift`. A regression on features drifts the longer, and its late steps only overfit."""
        return _DRIFT if self.features is None else _FEATURES_DRIFT

    @property
    def is_young(self) -> Tensor | bool:
        """(B,): whether its parameters still show their first guess."""
        return self.regression is not None and self.regression.is_young

    def row_means(self) -> Tensor:
        """(B, 1 or n, r)."""
        return self.mean if self.regression is None else self.mean + self.regression.predicted(self.regression.slopes)

    def precision(self, covariance: Tensor) -> Tensor:
        """The inverse of a `covariance` (B, r, r) in the columns that vary, as the matrix of a `Penalty`."""
        if self.ones is None:
            return invert_each(covariance[:, None])[:, 0].mT
        ones = torch.arange(covariance.shape[-1], device=covariance.device) == self.ones
        constant, largest = ones | ones[:, None], diagonal(covariance).amax(-1, keepdim=True)
        covariance = covariance.masked_fill(constant, 0) + torch.diag_embed(ones * largest)
        return invert_each(covariance[:, None])[:, 0].mT.masked_fill(constant, 0)

    def penalty(self, noise_variance: Tensor) -> Penalty:
        """Minus twice the log density, times the `noise_variance` (B,), but for a constant."""
        precision = self.precision(self.covariance) * noise_variance[:, None, None]
        return Penalty(precision=precision[:, None], linear=self.row_means() @ precision.mT)

    def value(self, factor: Tensor, statistics: RowStatistics) -> Tensor:
        """(B,): the posterior mean of minus twice the log density of the measured rows, less r log(2 pi) for each."""
        precision, count = self.precision(self.covariance), statistics.measured.sum(1)
        scatter = gram((factor - self.row_means()) * statistics.measured[..., None])
        scatter = scatter + count[:, None, None] * statistics.covariance_by_row
        return (precision * scatter).real.sum((1, 2)) - count * log_determinants(precision, self.ones)

    def updated(
        self, factor: Tensor, statistics: RowStatistics, basis: Tensor, floors: Floors, passes: FactorPasses
    ) -> Self:
        """The M step, for the factor times `basis` (B, r, r)."""
        count = statistics.measured.sum(1).clamp(min=1)[:, None, None]
        regression, mean = self.regression, row_mean(factor, statistics.measured)
        moment = passes.gram(factor, statistics.measured) / count + statistics.covariance_by_row
        covariance = moment - gram(mean)
        if regression is not None:
            precision = self.precision(self.covariance) * self.is_fitted[:, None, None]
            regression, explained = regression.refitted(factor, precision, factor.shape[-1] - (self.ones is not None))
            regression = replace(regression, slopes=regression.slopes @ basis)
            covariance = covariance - explained / count
        (moment, covariance), mean = rebased_moments([moment, covariance], basis), mean @ basis
        # A column with a mean is alive, and may be as constant as it likes.
        least = floors.least
        floor = least * ratio(least, least + power(mean[:, 0])) + jitter_for(basis) * diagonal(moment)
        if self.ones is not None:
            floor = torch.cat([least[:, :OFFSETS], floor[:, OFFSETS:]], 1)
        covariance = covariance + torch.diag_embed((floor - diagonal(covariance)).clamp(min=0))
        return replace(self, mean=mean, covariance=covariance, regression=regression, is_fitted=self.is_fitted | True)

    def refinement(self) -> tuple[Tensor, FactorPrior] | None:
        """Where a second stage promises to help, (B,), and its prior; if there is one."""
        return None

    def new_row_covariance(self, *, with_features: bool) -> Tensor:
        """That of a new row about its mean. The features that are not known of it add theirs."""
        if (regression := self.regression) is None:
            return self.covariance
        unknown = regression.features.derived if with_features else regression.slopes.shape[1]
        slopes = pad(regression.slopes[:, :unknown], (0, 0, 0, regression.slopes.shape[1] - unknown))
        return self.covariance + regression.covariance(slopes)
