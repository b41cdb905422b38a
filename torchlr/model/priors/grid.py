"""Priors for a factor whose rows lie on a grid. The factor is given to them as its spatial spectrum.

The first is stationary, and is learned together with the noise and the rank. The second takes over from it, and lets
the covariance vary over the grid, so that it keeps edges and fine detail where there are some (docs/methods.md).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchlr.backends.penalty import Penalty
from torchlr.linalg.factors import column_power, diagonal, outer, power, ratio
from torchlr.linalg.grids import Grid, blurred, differences, differences_adjoint, frequencies, transformed
from torchlr.linalg.passes import FactorPasses
from torchlr.linalg.rows import invert_each
from torchlr.model.priors.factor import FactorPrior, Floors
from torchlr.model.priors.statistics import RowStatistics, congruent, log_determinants

_SHELLS = 12  # of spatial frequency, evenly spaced in its logarithm
_LEAST_VARIANCE = 1e-4  # of the resolution
_FLAT = 0.5  # the geometric over the arithmetic mean of a spectrum; above it, neighbours say little of each other
# The local prior is a product of Gaussians on a row and on its differences, with these weights. Their covariances are
# those of neighbourhoods of these widths, which hold the row itself, so the weights add up to less than one.
_VALUE_WEIGHT, _VALUE_WIDTH = 0.18, 2.0
_STEP_WEIGHT, _STEP_WIDTH = 0.42, 1.0
_FLOOR, _FIRST_FLOOR, _COOLING = 0.03, 1.0, 0.4  # of the resolution, added to those covariances
_SETTLING_UPDATES = 5
_DRIFT = 0.4


@dataclass(kw_only=True)
class StationaryPrior(FactorPrior):
    """Each column has a variance of its own in each shell of spatial frequency: `variances` (B, shells, r)."""

    grid: Grid
    variances: Tensor = None  # type: ignore[assignment]

    def started(self, factor: Tensor, measured: Tensor, ones: int | None, earlier: Self | None) -> Self:
        prior = super().started(factor, measured, ones, earlier)
        known = factor.real.new_zeros(len(factor), _SHELLS, 0) if earlier is None else earlier.variances
        return replace(prior, variances=pad(known, (0, factor.shape[-1] - known.shape[-1])))

    @property
    def drift(self) -> float:
        return _DRIFT

    def _levels(self) -> Tensor:
        """(n,): the logarithm of each row's frequency, in cycles over the grid."""
        return (frequencies(self.grid, self.mean).norm(dim=1) * max(self.grid)).log1p()

    def _members(self) -> Tensor:
        """(n, shells): one where a row lies in a shell."""
        levels = self._levels()
        shells = (_SHELLS * ratio(levels, levels.max())).long().clamp(max=_SHELLS - 1)
        return one_hot(shells, _SHELLS).to(levels.dtype)

    def penalty(self, noise_variance: Tensor) -> Penalty:
        precision = self._members() @ ratio(noise_variance[:, None, None], self.variances)
        return Penalty(precision=precision, linear=torch.zeros_like(self.mean))

    def value(self, factor: Tensor, statistics: RowStatistics) -> Tensor:
        assert statistics.covariances is not None
        variances = self._members() @ self.variances
        return ((power(factor) + diagonal(statistics.covariances)) / variances + variances.log()).sum((1, 2))

    def updated(
        self, factor: Tensor, statistics: RowStatistics, basis: Tensor, floors: Floors, passes: FactorPasses
    ) -> Self:
        """MacKay's update: each shell's power, over the number of its rows that the data determine."""
        assert statistics.covariances is not None
        members, squares = self._members(), power(factor @ basis)
        counts = members.sum(0).clamp(min=1)[:, None]
        pooled = (members.mT.to(factor.dtype) @ statistics.covariances.flatten(2)).unflatten(2, basis.shape[1:])
        before = self.variances @ power(basis)
        determined = (counts - ratio(diagonal(congruent(pooled, basis)), before)).clamp(min=_LEAST_VARIANCE)
        # A start is a back-projection, whose fine detail is mostly aliasing. Its power is spread as in natural images.
        decay = members.mT @ (-2 * self._levels()).exp()[:, None]
        first = decay / counts / decay.sum() * squares.sum(1, keepdim=True)
        is_new = (self.variances[:, 0] == 0).gather(1, power(basis).argmax(1))[:, None]
        variances = torch.where(is_new, first, members.mT @ squares / determined)
        variances = variances.maximum(_LEAST_VARIANCE * floors.resolution[:, None])
        covariance = torch.diag_embed((counts * variances).sum(1) / len(members)).to(factor.dtype)
        return replace(self, variances=variances, covariance=covariance, is_fitted=self.is_fitted | True)

    def refinement(self) -> tuple[Tensor, FactorPrior]:
        """The local prior, where the spectrum of the leading columns falls."""
        shares = self._members().sum(0)[1:, None]
        spectrum = self.variances[:, 1:].sum(2, keepdim=True).clamp(min=torch.finfo(shares.dtype).tiny)
        flatness = ratio((shares * spectrum.log()).sum((1, 2)), shares.sum()).exp() * shares.sum()
        local = LocalPrior(grid=self.grid, mean=self.mean, covariance=self.covariance, is_fitted=self.is_fitted)
        return flatness < _FLAT * (shares * spectrum).sum((1, 2)), local


@dataclass(kw_only=True)
class LocalPrior(FactorPrior):
    """A row, and its differences from the next ones, have the covariances of their neighbourhoods.

    Attributes:
        on_values, on_steps: (B, n, r, r) the weighted inverses of those covariances.
        updates: (B,) how many there have been.
    """

    grid: Grid
    on_values: Tensor = None  # type: ignore[assignment]
    on_steps: Tensor = None  # type: ignore[assignment]
    updates: Tensor = None  # type: ignore[assignment]

    def started(self, factor: Tensor, measured: Tensor, ones: int | None, earlier: Self | None) -> Self:
        return replace(super().started(factor, measured, ones, earlier), updates=measured.new_zeros(len(factor)))

    @property
    def is_young(self) -> Tensor:
        return self.updates <= _SETTLING_UPDATES

    def _times(self, spectrum: Tensor) -> Tensor:
        """The product with the precision."""
        rows = transformed(spectrum, self.grid, inverse=True)
        steps = differences_adjoint(differences(rows, self.grid) @ self.on_steps, self.grid)
        return transformed((rows[:, :, None] @ self.on_values)[:, :, 0] + steps, self.grid)

    def _averaged(self) -> tuple[Tensor, Tensor, Tensor]:
        """The two matrices (B, r, r) of the stationary prior nearest to this; the Laplacian's spectrum, (n, 1)."""
        laplacian = 4 * (torch.pi * frequencies(self.grid, self.mean)).sin().square().sum(1, keepdim=True)
        return self.on_values.mean(1), self.on_steps.mean(1), laplacian

    def penalty(self, noise_variance: Tensor) -> Penalty:
        (values, steps, laplacian), scale = self._averaged(), noise_variance[:, None, None]
        blocks = (scale * values).mT[:, None] + laplacian[..., None] * (scale * steps).mT[:, None]

        def coupling(x: Tensor) -> Tensor:
            return scale * (self._times(x) - x @ values - laplacian * (x @ steps))

        return Penalty(precision=blocks, linear=torch.zeros_like(self.mean), coupling=coupling)

    def value(self, factor: Tensor, statistics: RowStatistics) -> Tensor:
        """The normalisation is taken as that of the nearest stationary prior."""
        assert statistics.covariances is not None
        blocks = self.penalty(torch.ones_like(self.updates)).precision
        uncertain = (blocks * statistics.covariances).real.sum((2, 3)) - log_determinants(blocks, None)
        return (factor.conj() * self._times(factor)).real.sum((1, 2)) + uncertain.sum(1)

    def updated(
        self, factor: Tensor, statistics: RowStatistics, basis: Tensor, floors: Floors, passes: FactorPasses
    ) -> Self:
        rows = transformed(factor @ basis, self.grid, inverse=True)
        steps, axes = differences(rows, self.grid), len(self.grid)
        share = _FLOOR + _FIRST_FLOOR * _COOLING**self.updates
        floor = torch.diag_embed(share[:, None] * floors.resolution)[:, None]
        values = invert_each(blurred(outer(rows), self.grid, _VALUE_WIDTH) + floor)
        across = invert_each(blurred(steps.mH @ steps / axes, self.grid, _STEP_WIDTH) + floor)
        return replace(
            self,
            on_values=(_VALUE_WEIGHT * values).contiguous(),
            on_steps=(_STEP_WEIGHT / axes * across).contiguous(),
            covariance=torch.diag_embed(column_power(rows) / rows.shape[1] + floors.resolution).to(rows.dtype),
            updates=self.updates + 1,
            is_fitted=self.is_fitted | True,
        )
