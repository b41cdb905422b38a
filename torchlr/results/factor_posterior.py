"""The posterior of the factors in the solver's own basis and units, and the variance of X that follows from it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.factors import outer
from torchlr.model.priors import FeatureSlopes, RowCovariances
from torchlr.model.standardisation import Standardisation

_CHUNK = 2**21  # elements of the covariances that are gathered at a time


@dataclass(kw_only=True)
class SidePosterior:
    """One factor. A tensor of shape (B, 1 or n) holds one value for all the rows, or one for each.

    Attributes:
        mean: (B, n, w) the factor of the standardised matrix, over `Posterior.scale`.
        centre, scale: (B, 1 or n) those of the `Standardisation`; the centre is over `Posterior.scale` too.
        basis: (B, w, r) takes the factor with its centre and scale restored to that of the `Result`.
        noise_weights: (B, 1 or n) each row's inverse noise level; None where the caller stated them.
        has_offsets: (B,).
        kept: the caller's numbers of the rows, where some were left out. One more row then stands for all of those.
    """

    mean: Tensor
    centre: Tensor
    scale: Tensor
    basis: Tensor
    has_offsets: Tensor
    noise_weights: Tensor | None = None
    covariances: RowCovariances | None = None
    features: FeatureSlopes | None = None
    kept: Tensor | None = None

    def positions(self, rows: Tensor) -> Tensor:
        """Where the caller's `rows` are in this factor."""
        if self.kept is None:
            return rows.long()
        places = torch.searchsorted(self.kept, rows.long().contiguous()).clamp(max=len(self.kept) - 1)
        return torch.where(self.kept[places] == rows, places, len(self.kept))

    def with_unmeasured_rows(self, kept: Tensor) -> SidePosterior:
        """For a solve that `kept` only these rows: the others have the prior."""

        def with_mean(values: Tensor) -> Tensor:
            return values if values.shape[1] < len(kept) else torch.cat([values, values.mean(1, keepdim=True)], 1)

        covariances = self.covariances
        if covariances is not None:
            sums = torch.nn.functional.pad(covariances.weight_sums, (0, 1))
            shared = replace(covariances, exact=None, weight_sums=sums)
            exact = covariances.exact
            exact = None if exact is None else torch.cat([exact, shared.at(kept.new_tensor([len(kept)]))], 1)
            covariances = replace(shared, exact=exact)
        return replace(
            self,
            mean=with_mean(self.mean),
            centre=with_mean(self.centre),
            scale=with_mean(self.scale),
            noise_weights=None if self.noise_weights is None else with_mean(self.noise_weights),
            covariances=covariances,
            kept=kept,
        )


Sides = tuple[SidePosterior, SidePosterior]


def standardisation_of(sides: Sides) -> Standardisation:
    return Standardisation(centres=(sides[0].centre, sides[1].centre), scales=(sides[0].scale, sides[1].scale))


def at(values: Tensor, positions: Tensor) -> Tensor:
    """A (B, 1 or n) tensor at these rows."""
    return values if values.shape[1] == 1 else values[:, positions]


def deviations(sides: Sides, rows: Tensor, cols: Tensor, with_noise: bool) -> Tensor:
    """The posterior standard deviation (B, q) of the entries at `rows` and `cols`, over `Posterior.scale`."""
    (left, right), (problems, _, width) = sides, sides[0].mean.shape
    assert left.covariances is not None and right.covariances is not None
    size, parts = max(1, _CHUNK // (problems * width**2)), []
    for i, j in zip(left.positions(rows).split(size), right.positions(cols).split(size), strict=True):
        of_row, of_column = left.covariances.at(i), right.covariances.at(j)
        variance = (of_row * (outer(right.mean[:, j]) + of_column) + outer(left.mean[:, i]) * of_column).real.sum(
            (2, 3)
        )
        if with_noise:
            assert left.noise_weights is not None and right.noise_weights is not None
            weights = at(left.noise_weights, i) * at(right.noise_weights, j)
            variance = variance + left.covariances.noise_variance[:, None] / weights
        parts.append(variance.clamp(min=0).sqrt() * at(left.scale, i) * at(right.scale, j))
    return torch.cat(parts, 1)
