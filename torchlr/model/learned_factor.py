"""What the learned prior knows of one factor."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.backends.sampled import SampledMisfit
from torchlr.model.features import Features, Regression
from torchlr.model.noise_levels import NoiseLevels


@dataclass(kw_only=True)
class SideState:
    """The prior and the posterior of one factor. Matrices follow `gram`: E[conj(x) x^T] for a row x.

    Attributes:
        measured: (B, n) one for the rows that have measurements, else zero.
        mean: (B, 1, r) the mean row.
        prior_covariance: (B, r, r) about the mean, or about the `regression`'s prediction.
        moment: (B, r, r) the mean of conj(x) x^T over the measurements, for the factor itself.
        covariance_by_row, covariance_by_measurement: (B, r, r) the posterior covariance, averaged over either.
        covariances, other_covariances: (B, n, r, r) each row's own, and its weighted sum of the other side's; or None,
            where rows with about the same sum of weights share one.
        pending: (B, r, r) the change of basis that `covariances` have yet to follow; most are replaced before use.
        parameters: (B, n) each row's effective number.
    """

    measured: Tensor
    mean: Tensor
    prior_covariance: Tensor
    regression: Regression | None
    moment: Tensor
    covariance_by_row: Tensor
    covariance_by_measurement: Tensor
    covariances: Tensor | None
    other_covariances: Tensor | None
    pending: Tensor | None = None
    parameters: Tensor
    levels: NoiseLevels

    @classmethod
    def blank(
        cls, factor: Tensor, weight_sums: Tensor, exact: bool, features: Features | None, has_units: Tensor
    ) -> SideState:
        problems, _, rank = factor.shape
        square, measured = factor.new_zeros(problems, rank, rank), (weight_sums > 0).to(weight_sums.dtype)
        covariances = factor.new_zeros(*factor.shape, rank) if exact else None
        return cls(
            measured=measured,
            mean=square[:, :1],
            prior_covariance=square,
            regression=None if features is None else Regression.of(features, measured, factor),
            moment=square,
            covariance_by_row=square,
            covariance_by_measurement=square,
            covariances=covariances,
            other_covariances=covariances,
            parameters=torch.zeros_like(measured),
            levels=NoiseLevels.equal(measured, has_units),
        )

    @property
    def current_covariances(self) -> Tensor | None:
        return (
            self.covariances
            if self.covariances is None or self.pending is None
            else congruent(self.covariances, self.pending)
        )

    def covariance_sums(self, misfit: SampledMisfit, side: int) -> Tensor:
        """The weighted sums of the covariances over the entries of each row of the other `side`."""
        assert self.covariances is not None
        if self.pending is None or misfit.operator.shape[side] >= self.covariances.shape[1]:
            return misfit.row_sums(side, self.current_covariances)  # type: ignore[arg-type]
        return congruent(misfit.row_sums(side, self.covariances), self.pending)

    def continuing(self, earlier: SideState) -> SideState:
        """With what `earlier` had learned of the noise and of the columns that both have."""
        rank = self.mean.shape[-1]

        def resized(tensor: Tensor, dims: int) -> Tensor:
            return torch.nn.functional.pad(tensor, (0, rank - tensor.shape[-1]) * dims)

        covariances, regression = self.covariances, earlier.regression
        if covariances is not None:
            known = earlier.current_covariances
            known = earlier.covariance_by_row[:, None] if known is None else known
            covariances = resized(known, 2).expand_as(covariances).contiguous()
        return replace(
            earlier,
            mean=self.mean,
            prior_covariance=resized(earlier.prior_covariance, 2),
            regression=None if regression is None else replace(regression, slopes=resized(regression.slopes, 1)),
            moment=self.moment,
            covariance_by_row=resized(earlier.covariance_by_row, 2),
            covariance_by_measurement=resized(earlier.covariance_by_measurement, 2),
            covariances=covariances,
            other_covariances=self.other_covariances,
            pending=None,
        )


def congruent(matrices: Tensor, change: Tensor) -> Tensor:
    """T^H M T for each of the Hermitian matrices (B, n, r, r), as two large products."""
    half = (matrices.flatten(1, -2) @ change).view(matrices.shape).mH
    return (half.flatten(1, -2) @ change).view(matrices.shape)
