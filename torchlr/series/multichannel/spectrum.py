"""The spectral matrix of the channels, and its estimate from Fourier coefficients.

Band b has the covariance S_b = V_b V_b^H + diag(psi_b). With the windows w_b and a gain g, the precision at
frequency f is the sum over b of w_b(f) S_b^-1 / g(f). The gain lets a line stand out of its band.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.cg import Map
from torchlr.linalg.decompositions import eigh, qr
from torchlr.linalg.factors import gaussian, power
from torchlr.series.multichannel.bands import Bands

_MOST_FACTORS = 16  # columns of V
_SPARE_COLUMNS = 4  # that the subspace iteration carries beyond those
_LEAST_SPECIFIC = 1e-5  # of a channel's power in a band: single precision resolves no less
# The priors' weights, in real observations. A band's correlations lean to those of all bands (for each channel) and to
# none (for each root of a channel, and more where EM has few samples to check itself by). Its powers lean to the
# channels' usual proportions, and a gain to 1.
_POOLED_PRIOR, _INDEPENDENT_PRIOR, _POWER_PRIOR, _GAIN_PRIOR = 3.0, 0.03, 4.0, 4.0
_CHANCE_MARGIN = 1.3  # imputed samples repeat the chance correlations that they were drawn with


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    """The parameters, and the maps of coefficients (B, F, C) that they define.

    Attributes:
        loadings: (B, bands, C, k) V, rotated so that V^H diag(psi)^-1 V is diagonal.
        specific: (B, bands, C) psi.
        gains: (B, F, 1).
    """

    loadings: Tensor
    specific: Tensor
    gains: Tensor

    def _woodbury(self) -> tuple[Tensor, Tensor]:
        """U and s (B, bands, k), with which S^-1 = diag(psi)^-1 - U diag(1 + s)^-1 U^H."""
        columns = self.loadings / self.specific[..., None]
        return columns, (power(self.loadings) / self.specific[..., None]).sum(2)

    def precision(self, bands: Bands) -> Map:
        """The product with the precision."""
        (columns, strengths), inverse = self._woodbury(), 1 / bands.gather(self.gains)
        diagonal, weights = (
            inverse / self.specific[:, bands.owner, None],
            -inverse / (1 + strengths[:, bands.owner, None]),
        )
        return self._windowed(bands, diagonal, columns, weights)

    def precision_diagonal(self, bands: Bands) -> Tensor:
        """(B, C): the precision of one sample given all the others, which is the diagonal's mean over frequency."""
        columns, strengths = self._woodbury()
        diagonal = 1 / self.specific - (power(columns) / (1 + strengths[:, :, None])).sum(-1)
        return (bands.interpolate(diagonal, self.gains.shape[1]) / self.gains).mean(1)

    def covariance(self, bands: Bands, shift: Tensor) -> Map:
        """The product with nearly the inverse of the precision plus `shift` (B, 1, 1) times its diagonal."""
        shift = shift * (self.precision_diagonal(bands)[:, None] * self.specific).mean(2, keepdim=True)
        shift, strengths, specific = (
            part[:, bands.owner, None] for part in (shift, self._woodbury()[1], self.specific)
        )
        gains = bands.gather(self.gains)
        own = gains / (1 + shift * gains)
        return self._windowed(bands, own * specific, self.loadings, own / (1 + shift * gains * (1 + strengths)))

    def _windowed(self, bands: Bands, diagonal: Tensor, columns: Tensor, weights: Tensor) -> Map:
        """The product with the windowed sum of diag(diagonal) + columns diag(weights) columns^H, given on the rows."""
        count, columns = self.gains.shape[1], columns[:, bands.owner]
        diagonal = bands.scatter(diagonal * bands.weights, count).to(columns.dtype)
        weights, down, up = (
            (weights * bands.weights).to(columns.dtype),
            columns.conj_physical(),
            columns.mT.contiguous(),
        )
        return lambda z: bands.scatter((bands.gather(z) @ down * weights) @ up, count) + z * diagonal

    def noise(self, bands: Bands, seed: int) -> Tensor:
        """Random coefficients whose covariance is the precision."""
        columns, strengths = (part[:, bands.owner] for part in self._woodbury())
        roots, specific = (1 + strengths[:, :, None]).sqrt(), self.specific[:, bands.owner, None]
        white = gaussian((*bands.frequencies.shape, specific.shape[-1]), columns, seed) * specific.rsqrt()
        rows = white - ((white * specific) @ columns.conj() / (roots * (1 + roots))) @ columns.mT
        return bands.scatter(rows * bands.weights.sqrt(), self.gains.shape[1]) * self.gains.rsqrt()


class Estimator:
    """The M step: the spectrum of some completions of the data.

    No C x C matrix is formed. Each step takes the leading eigenvectors of the last one an iteration further.
    """

    def __init__(self, bands: Bands, coefficients: Tensor, seen: Tensor, real_series: bool) -> None:
        problems, _, self.channels = coefficients.shape
        self.bands, self.real_series, self.count = bands, real_series, int(bands.owner[-1]) + 1
        self.seen = seen.flatten(1).float().mean(1)[:, None, None]
        self.factors = min(self.channels - 1, _MOST_FACTORS)
        self.sizes, squares = (bands.totals(bands.weights.pow(k).sum(1)[None], self.count) for k in (1, 2))
        self.observations = 2 * self.sizes.square() / squares
        shape = self.channels, min(self.channels, self.factors + _SPARE_COLUMNS)
        self.pooled_basis = (
            qr(gaussian(shape, coefficients.real, 0))[0].to(coefficients.dtype).expand(problems, 1, -1, -1)
        )
        self.basis = self.pooled_basis.expand(-1, self.count, -1, -1)
        self.gains = torch.ones_like(coefficients[..., :1].real)

    def step(self, completions: list[Tensor], floor: float) -> Spectrum:
        """From coefficients (B, F, C), the newest last, with white noise of `floor` times their mean power added."""
        bands = self.bands
        shares = bands.weights / (self.sizes[:, bands.owner, None] * len(completions) * bands.gather(self.gains))
        rows = torch.cat([bands.gather(one) * shares.sqrt() for one in completions], 2)
        powers = bands.totals(power(rows).sum(2), self.count)
        white = floor * powers.mean((1, 2), keepdim=True) + 1e-12
        powers = powers + white
        rows *= powers[:, bands.owner, None].rsqrt()

        def correlation(columns: Tensor) -> Tensor:
            columns = columns.expand(-1, self.count, -1, -1)
            products = rows.mT @ (rows @ columns[:, bands.owner].conj()).conj()
            return bands.totals(products, self.count) + (white / powers)[..., None] * columns

        loadings, doubt = self._shrunk_loadings(correlation, powers.sum(2).sqrt())
        usual = (powers / powers.mean(2, keepdim=True)).log().mean(1, keepdim=True).exp()
        lean = _POWER_PRIOR * doubt / (self.observations + _POWER_PRIOR * doubt)
        powers = powers.lerp(usual * (powers / usual).mean(2, keepdim=True), lean)
        specific = _specific(loadings)
        rotation = eigh(loadings.mH @ (loadings / specific[..., None]))[1]
        loadings = loadings @ rotation * powers.sqrt()[..., None]
        spectrum = Spectrum(loadings=loadings, specific=specific * powers, gains=torch.ones_like(self.gains))
        self.gains = self.gains.lerp(self._gains(spectrum, completions[-1]), 1 / len(completions))
        return replace(spectrum, gains=self.gains)

    def _shrunk_loadings(self, correlation: Map, amplitudes: Tensor) -> tuple[Tensor, Tensor]:
        """The loadings of each band's correlation matrix under the priors, and the share of their weight they get.

        A band leans to the leading directions of all bands, each with the variance that it has in this one. The bands
        are pooled by their `amplitudes` (B, bands), so an unusual day moves the channels as the strong cycles do.

        Correlations near 1 are known far better than weak ones, so the priors' weight falls with the variance that the
        factors leave. That does not hold in a band with fewer frequencies than channels, where they fit anything.
        """
        channels, count = self.channels, self.observations

        def in_phase(columns: Tensor) -> Tensor:
            return (correlation(columns) + correlation(columns.conj()).conj()) / 2

        def pooled(columns: Tensor) -> Tensor:
            mean = (correlation(columns) * amplitudes[..., None, None]).sum(1, keepdim=True)
            return mean.real.to(mean.dtype) if self.real_series else mean

        self.pooled_basis = self._leading(pooled, self.pooled_basis)[1]
        directions = self.pooled_basis[..., self.pooled_basis.shape[-1] - self.factors :]
        common = self._loadings(directions, (directions.conj() * correlation(directions)).real.sum(2))
        common = common / (power(common).sum(-1, keepdim=True) + _LEAST_SPECIFIC).sqrt().clamp(min=1)
        raw = self._leading(correlation, self.basis)[0]
        left = _specific(raw).mean(2, keepdim=True)
        doubt = left ** (1 - 2 * channels / count).clamp(min=0)
        to_pooled = (_POOLED_PRIOR * channels * doubt / (count + _POOLED_PRIOR * channels * doubt))[..., None]
        to_identity = _INDEPENDENT_PRIOR * math.sqrt(channels) * doubt / (count + channels) / self.seen**2
        to_identity = to_identity.clamp(max=0.5)[..., None]
        to_real = None
        if self.real_series:  # correlations, and the phases that carry lags, are kept as far as they beat chance
            to_identity = (to_identity + self._share_of_chance(raw)[..., None]).clamp(max=1)
            explained = _specific(self._leading(in_phase, self.basis)[0]).mean(2, keepdim=True) - left
            spare = (count - 2 * self.factors).clamp(min=1e-6)
            chance = left * self.factors / spare
            to_real = (chance / explained.clamp(min=1e-12)).clamp(max=1)[..., None]

        def shrunk(columns: Tensor) -> Tensor:
            own = correlation(columns)
            if to_real is not None:
                own = own + to_real / 2 * (correlation(columns.conj()).conj() - own)
            target = common @ (common.mH @ columns) + _specific(common)[..., None] * columns
            own = own + to_pooled * (target - own)
            return own + to_identity * (columns - own)

        loadings, self.basis = self._leading(shrunk, self.basis)
        return loadings, doubt

    def _share_of_chance(self, loadings: Tensor) -> Tensor:
        """(B, 1, 1): 1 where the bands' correlations are no larger than independent channels show, and soon 0 above."""
        shown = power(loadings.mH @ loadings).sum((2, 3)) - power(loadings).sum(3).square().sum(2)
        count = self.observations[..., 0] / 2
        ratios = self.channels / count
        chance = ((self.channels - 1) * ratios).minimum(self.factors * (2 * ratios.sqrt() + ratios).square())
        share = _CHANCE_MARGIN * (count * chance).sum(1) / (count * shown).sum(1).clamp(min=1e-12)
        return share.clamp(max=1).pow(4)[:, None, None]

    def _leading(self, matrix: Callable[[Tensor], Tensor], basis: Tensor) -> tuple[Tensor, Tensor]:
        """The probabilistic PCA loadings of correlation matrices, and a better basis of their leading eigenvectors."""
        if basis.shape[-1] < self.channels:
            basis = qr(matrix(basis))[0]
        values, rotation = eigh(basis.mH @ matrix(basis))
        basis, first = basis @ rotation, basis.shape[-1] - self.factors
        return self._loadings(basis[..., first:], values[..., first:]), basis

    def _loadings(self, directions: Tensor, variances: Tensor) -> Tensor:
        """Orthonormal `directions`, scaled by how far their `variances` exceed the mean of all the others."""
        rest = (self.channels - variances.sum(-1, keepdim=True)) / (self.channels - self.factors)
        return directions * (variances - rest).clamp(min=0).sqrt()[:, :, None]

    def _gains(self, spectrum: Spectrum, coefficients: Tensor) -> Tensor:
        """Each frequency's power relative to its bands' covariance, scaled to average 1 in each band."""
        bands = self.bands
        distance = (coefficients.conj() * spectrum.precision(bands)(coefficients)).real.sum(2, keepdim=True)
        gains = (distance.clamp(min=0) + _GAIN_PRIOR) / (self.channels + _GAIN_PRIOR)
        means = bands.totals((bands.gather(gains) * bands.weights).sum(2), self.count) / self.sizes
        return gains / bands.interpolate(means, gains.shape[1])


def _specific(loadings: Tensor) -> Tensor:
    """The share of each channel's power that the loadings of a correlation matrix leave."""
    return (1 - power(loadings).sum(-1)).clamp(min=_LEAST_SPECIFIC)
