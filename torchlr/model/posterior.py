"""The posterior of one factor: what error bars, new rows and saved fits are made from."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.backends.penalty import Penalty
from torchlr.linalg.rows import invert_each

_VECTORS = "linear", "mean", "slopes", "intercept"
_MOMENTS = "other_covariance", "covariances", "other_moment"
_PRECISIONS = "precision", "fitted_precision", "feature_precision"


@dataclass(frozen=True, kw_only=True)
class FactorPosterior:
    """The Gaussian rows of a factor of width w. A tensor (B, 1 or n) holds one value for all rows, or one for each.

    Second moments are E[conj(x) x^T] for a row x. Precisions are times the noise variance, as in a `Penalty`.
    Each group of members below the first is None in a fit that has no use for it.

    Attributes:
        precision, linear: (B, w, w) and (B, w), the prior on a new row.
        other_covariance: (B, w, w) that of the other factor's rows, averaged over the measurements.

        mean: (B, n, w) in the solver's basis and units. Without it, all is in those of the `Result`.
        centre, scale: (B, 1 or n) those of the `Standardisation`.
        basis: (B, w, r) takes the mean, with its centre and scale restored, to the factor of the `Result`.
        has_offsets: (B,).
        kept: the caller's numbers of the rows, where some were left out. One more row then stands for all of those.

        noise_variance: (B,) that of a measurement of weight one.
        noise_weights: (B, 1 or n) each row's inverse noise level; None where the caller stated them.
        covariances: (B, n, w, w) each row's own. Without them, a row whose weights sum to s has the conjugate of
            noise_variance (s other_moment + fitted_precision)^-1.
        weight_sums, other_moment, fitted_precision: (B, n), (B, w, w) and (B, w, w).
        component: (B, n) the part of the matrix that each row lies in, where no entry joins some parts.

        slopes, intercept, feature_precision: the prior on a new row with features f, whose mean is
            intercept (B, 1, w) + f slopes (B, k, w).
    """

    precision: Tensor
    linear: Tensor
    other_covariance: Tensor

    mean: Tensor | None = None
    centre: Tensor | None = None
    scale: Tensor | None = None
    basis: Tensor | None = None
    has_offsets: Tensor | None = None
    kept: Tensor | None = None

    noise_variance: Tensor | None = None
    noise_weights: Tensor | None = None
    covariances: Tensor | None = None
    weight_sums: Tensor | None = None
    other_moment: Tensor | None = None
    fitted_precision: Tensor | None = None
    component: Tensor | None = None

    slopes: Tensor | None = None
    intercept: Tensor | None = None
    feature_precision: Tensor | None = None

    @classmethod
    def of_penalty(cls, precision: Tensor, linear: Tensor) -> FactorPosterior:
        """That of a point estimate under a fixed penalty."""
        return cls(precision=precision, linear=linear, other_covariance=torch.zeros_like(precision))

    @property
    def has_error_bars(self) -> bool:
        return self.mean is not None and self.noise_variance is not None

    def new_row_penalty(self, weight_sums: Tensor) -> Penalty:
        """The penalty on new rows with these sums of weights, (B, n)."""
        return Penalty(
            precision=self.precision[:, None],
            linear=self.linear[:, None],
            mean_covariance=self.other_covariance[:, None],
            weight_sums=weight_sums[..., None],
        )

    def positions(self, rows: Tensor) -> Tensor:
        """Where the caller's `rows` are in this factor."""
        if self.kept is None:
            return rows.long()
        places = torch.searchsorted(self.kept, rows.long().contiguous()).clamp(max=len(self.kept) - 1)
        return torch.where(self.kept[places] == rows, places, len(self.kept))

    def covariances_at(self, positions: Tensor) -> Tensor:
        """Those of the rows at `positions` (q,), as (B, q, w, w)."""
        if self.covariances is not None:
            return self.covariances[:, positions]
        assert self.weight_sums is not None
        positions, repeats = positions.unique(return_inverse=True)
        return self._shared_covariances(self.weight_sums[:, positions])[:, repeats]

    def _shared_covariances(self, weight_sums: Tensor) -> Tensor:
        assert self.other_moment is not None and self.fitted_precision is not None and self.noise_variance is not None
        normal = weight_sums[..., None, None] * self.other_moment[:, None] + self.fitted_precision[:, None]
        return self.noise_variance[:, None, None, None] * invert_each(normal).conj()

    def with_unmeasured_rows(self, kept: Tensor) -> FactorPosterior:
        """For a solve that `kept` only these rows: the others have the prior."""
        longer = {
            name: torch.cat([values, values.mean(1, keepdim=True)], 1)
            for name in ("mean", "centre", "scale", "noise_weights")
            if (values := getattr(self, name)) is not None and values.shape[1] == len(kept)
        }
        for name in ("weight_sums", "component"):
            if (values := getattr(self, name)) is not None:
                longer[name] = pad(values, (0, 1))
        if self.covariances is not None:
            prior = self._shared_covariances(longer["weight_sums"][:, -1:])
            longer["covariances"] = torch.cat([self.covariances, prior], 1)
        return replace(self, **longer, kept=kept)

    def widened(self, width: int, rows: int) -> FactorPosterior:
        """With more columns, which the prior holds at zero, and with a covariance for each of its `rows`.

        Posteriors of different ranks then have tensors of the same shapes, and can be joined in a batch.
        """
        extra, posterior = width - self.linear.shape[-1], self
        if self.noise_variance is not None:
            covariances = self.covariances_at(torch.arange(rows, device=self.linear.device))
            weights = None if self.noise_weights is None else self.noise_weights.expand(-1, rows)
            posterior = replace(self, covariances=covariances, noise_weights=weights)
        wider = {}
        for name in (*_VECTORS, *_MOMENTS, *_PRECISIONS):
            if (values := getattr(posterior, name)) is not None:
                wider[name] = pad(values, (0, extra) * (1 if name in _VECTORS else 2))
                if name in _PRECISIONS and self.noise_variance is not None:
                    wider[name] = wider[name] + holding(values, extra)
        return replace(posterior, **wider)


def holding(precision: Tensor, extra: int) -> Tensor:
    """The term that holds so many `extra` columns at zero, beside those of a `precision` (..., w, w)."""
    return torch.diag(pad(precision.real.new_ones(extra), (precision.shape[-1], 0)))


Posteriors = tuple[FactorPosterior, FactorPosterior]
