"""What an E step finds of one factor's rows besides their means: the statistics that the other steps need."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.backends.misfit import Misfit
from torchlr.linalg.factors import cholesky, diagonal, double, jitter_for


@dataclass(kw_only=True)
class RowStatistics:
    """Second moments are E[conj(x) x^T] for a row x.

    Attributes:
        measured: (B, n) one for the rows that have measurements, else zero.
        moment: (B, r, r) the mean of conj(x) x^T over the measurements, for the factor itself.
        covariance_by_row, covariance_by_measurement: (B, r, r) the posterior covariance, averaged over either.
        covariances, other_covariances: (B, n, r, r) each row's own, and its weighted sum of the other side's; or None,
            where rows with about the same sum of weights share one.
        pending: (B, r, r) the change of basis that `covariances` have yet to follow; most are replaced before use.
        parameters: (B, n) each row's effective number.
    """

    measured: Tensor
    moment: Tensor
    covariance_by_row: Tensor
    covariance_by_measurement: Tensor
    covariances: Tensor | None
    other_covariances: Tensor | None
    pending: Tensor | None = None
    parameters: Tensor

    @classmethod
    def started(cls, factor: Tensor, weight_sums: Tensor, exact: bool, earlier: RowStatistics | None) -> RowStatistics:
        """Those of a factor that is taken as certain, but in the columns that an `earlier` fit had."""
        problems, rows, rank = factor.shape
        zeros, measured = factor.new_zeros(problems, rank, rank), (weight_sums > 0).to(weight_sums.dtype)
        each = zeros[:, None].expand(-1, rows, -1, -1) if exact else None
        if earlier is None:
            return cls(
                measured=measured,
                moment=zeros,
                covariance_by_row=zeros,
                covariance_by_measurement=zeros,
                covariances=each,
                other_covariances=each,
                parameters=torch.zeros_like(measured),
            )
        resizing, known = (0, rank - earlier.moment.shape[-1]) * 2, earlier.current_covariances
        known = earlier.covariance_by_row[:, None] if known is None else known
        return replace(
            earlier,
            moment=zeros,
            covariance_by_row=pad(earlier.covariance_by_row, resizing),
            covariance_by_measurement=pad(earlier.covariance_by_measurement, resizing),
            covariances=None if each is None else pad(known, resizing).expand_as(each).contiguous(),
            other_covariances=each,
            pending=None,
        )

    @property
    def current_covariances(self) -> Tensor | None:
        if self.covariances is None or self.pending is None:
            return self.covariances
        return congruent(self.covariances, self.pending)

    def covariance_sums(self, misfit: Misfit, side: int) -> Tensor:
        """The weighted sums of the covariances over the entries of each row of the other `side`."""
        assert self.covariances is not None
        if self.pending is None or misfit.operator.shape[side] >= self.covariances.shape[1]:
            return misfit.row_sums(side, self.current_covariances)  # type: ignore[arg-type]
        return congruent(misfit.row_sums(side, self.covariances), self.pending)

    def rebased(self, moment: Tensor, basis: Tensor) -> RowStatistics:
        """Those of the factor times `basis` (B, r, r). The factor itself has this `moment`."""
        moment, by_row, by_measurement = rebased_moments(
            [moment, self.covariance_by_row, self.covariance_by_measurement], basis
        )
        pending = basis if self.pending is None else self.pending @ basis
        return replace(
            self, moment=moment, covariance_by_row=by_row, covariance_by_measurement=by_measurement, pending=pending
        )


def congruent(matrices: Tensor, change: Tensor) -> Tensor:
    """T^H M T for each of the Hermitian matrices (B, n, r, r), as two large products."""
    half = (matrices.flatten(1, -2) @ change).view(matrices.shape).mH
    return (half.flatten(1, -2) @ change).view(matrices.shape)


def rebased_moments(moments: list[Tensor], basis: Tensor) -> tuple[Tensor, ...]:
    """Second moments (B, r, r) in another basis.

    Columns that were nearly parallel may become orthogonal, which would magnify rounding into negative variances.
    """
    stacked = torch.stack(moments, 1)
    return congruent(stacked + torch.diag_embed(jitter_for(basis) * diagonal(stacked).abs()), basis).unbind(1)


def log_determinants(matrices: Tensor, ones: int | None) -> Tensor:
    """Those of semidefinite matrices (..., r, r), without the row and the column of the offsets' `ones`."""
    if ones is not None:
        varying = torch.arange(matrices.shape[-1] - 1, device=matrices.device)
        varying = varying + (varying >= ones)
        matrices = matrices[..., varying, :][..., varying]
    return 2 * diagonal(cholesky(double(matrices), jitter_for(matrices))).log().sum(-1)
