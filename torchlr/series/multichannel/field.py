"""A stationary Gaussian field on a padded, periodic grid: its fit by EM, and its values where it is not seen."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.nn.functional import pad

from torchlr.linalg.cg import Map, conjugate_gradient
from torchlr.linalg.factors import power
from torchlr.series.multichannel.bands import Bands, is_real_series, to_frequencies, to_samples
from torchlr.series.multichannel.periods import seasonal_mean
from torchlr.series.multichannel.spectrum import Estimator, Spectrum
from torchlr.series.multichannel.start import first_completion

_PADDING = 1 / 6  # of each axis: unseen samples that keep its two ends apart
# CG's tolerance and most steps: within a round of EM, which the next one corrects; for a draw; for a prediction.
ROUGH, DRAW, FINE = (0.03, 7), (0.03, 30), (3e-3, 60)
DRAWS = 24  # for a variance; the intervals allow for so few by Student's distribution
# The samples seen pin the holes' strong components down, as this share of the diagonal added to the precision would
# (times the squared share seen). A preconditioner without it needs ten times the steps.
_SHIFT = 0.04
_AVERAGED, _MOST_AVERAGED = 0.4, 12  # the last rounds, whose completions are pooled to average out their chance
_FIRST_FLOOR, _LAST_FLOOR = 0.5, 0.01  # of the mean power: the white noise that a grid's spectrum is held above
_ENVELOPE = 0.35  # the power of the local variance that is divided out. At 1/2 the division itself blurs the spectrum
_NEIGHBOURHOOD = 1 / 20  # of each axis: the standard deviation of the window that gives the local variance
_SEASONAL_PRIOR = 20.0  # samples' worth of the other channels' seasonal variance


@dataclass(frozen=True, kw_only=True)
class Conditional:
    """The distribution of the samples in `holes` (B, C, *grid), given the others."""

    bands: Bands
    spectrum: Spectrum
    holes: Tensor

    @cached_property
    def _maps(self) -> tuple[Map, Map]:
        """The precision and the preconditioner."""
        seen = 1 - self.holes.flatten(1).float().mean(1)[:, None, None]
        return self.spectrum.precision(self.bands), self.spectrum.covariance(self.bands, _SHIFT * seen.square())

    def precision(self, values: Tensor) -> Tensor:
        """The precision of the whole field times `values`."""
        return to_samples(self._maps[0](to_frequencies(values)), values)

    def solve(self, right_side: Tensor, effort: tuple[float, int]) -> Tensor:
        """The covariance of the holes times `right_side`, by CG on their precision."""
        mask = self.holes.to(right_side.dtype)
        return conjugate_gradient(
            lambda values: self.precision(values) * mask,
            right_side * mask,
            lambda values: to_samples(self._maps[1](to_frequencies(values)), values) * mask,
            tol=effort[0],
            max_steps=effort[1],
            dims=mask.ndim - 1,
        )

    def mean(self, values: Tensor, effort: tuple[float, int]) -> Tensor:
        """`values` with the conditional mean in their holes. What they hold there is the start."""
        return values - _Solve.apply(self.precision(values), self, effort)

    def noise(self, like: Tensor, seed: int) -> Tensor:
        """A right side for which `solve` gives a draw of the error of `mean`."""
        lost_half = like.ndim > 3 and not like.is_complex()  # in the imaginary part
        return to_samples(self.spectrum.noise(self.bands, seed), like) * math.sqrt(1 + lost_half)


class _Solve(torch.autograd.Function):
    """`Conditional.solve`, which is its own adjoint."""

    @staticmethod
    def forward(ctx: Any, right_side: Tensor, conditional: Conditional, effort: tuple[float, int]) -> Tensor:
        ctx.conditional, ctx.effort = conditional, effort
        return conditional.solve(right_side, effort)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return ctx.conditional.solve(gradient, ctx.effort), None, None


@dataclass(frozen=True, kw_only=True)
class Field(Conditional):
    """A fit, in which the samples are `level + scale * envelope * values`.

    Attributes:
        values: (B, C, *padded grid) in single precision, with the conditional mean in the holes.
        level, scale: (B, C, 1, ...) each channel's mean and standard deviation.
        envelope: (B, 1, *padded grid).
        periods: (P,) in samples.
    """

    values: Tensor
    level: Tensor
    scale: Tensor
    envelope: Tensor
    periods: Tensor

    def following(self, samples: Tensor) -> Tensor:
        """`values`, with the gradient of the linear map that gives them from the `samples` at this spectrum."""
        if not samples.requires_grad:
            return self.values
        zeros = padded((samples - samples.detach()) / self.scale, self.values.shape[2:]) / self.envelope
        return self.values + self.mean(zeros.to(self.values.dtype) * ~self.holes, FINE)

    def volatility(self) -> Tensor:
        """How the variance of the innovations, which the field takes as even, varies with the season or the place."""
        seen, axes = (~self.holes).float(), tuple(range(2, self.holes.ndim))
        squares = power(self.precision(self.values)) * seen
        squares = squares / (squares.sum(axes, keepdim=True) / seen.sum(axes, keepdim=True)).clamp(min=1e-30)
        if not len(self.periods):
            return _local_mean(squares, seen)
        period, counts = int(self.periods[0]), seen.sum(1, keepdim=True)
        pooled = seasonal_mean(squares.sum(1, keepdim=True) / counts.clamp(min=1), counts, period, 1.0, 3.0)
        return seasonal_mean(squares, seen, period, pooled, _SEASONAL_PRIOR)


def padded(values: Tensor, grid: tuple[int, ...]) -> Tensor:
    """`values` (B, C, ...) followed by zeros along each axis, up to `grid`."""
    added = [size - own for size, own in zip(grid, values.shape[2:], strict=True)]
    return pad(values, [end for count in reversed(added) for end in (0, count)])


def standardised(samples: Tensor, seen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The samples (B, C, *grid) in single precision with unit power and zero in the holes; their level and scale."""
    axes = tuple(range(2, samples.ndim))
    counts = seen.sum(axes, keepdim=True)
    # Only a real series has a level apart from its spectrum: elsewhere zero frequency is a frequency like any other.
    level = (samples * seen).sum(axes, keepdim=True) / counts * (not samples.is_complex())
    centred = (samples - level) * seen
    peak = centred.abs().amax(axes, keepdim=True).clamp(min=1e-300)
    scale = peak * (power(centred / peak).sum(axes, keepdim=True) / counts).sqrt().clamp(min=1e-4)
    return (centred / scale).to(torch.complex64 if samples.is_complex() else torch.float32), level, scale


def fit_field(samples: Tensor, seen: Tensor, periods: list[int], rounds: int, effort: tuple[float, int]) -> Field:
    """Fit `samples` (B, C, *grid) by `rounds` of EM, and predict the others with this `effort`.

    Along one axis each round completes the data by a draw (stochastic EM). On a grid it takes the conditional mean,
    and a falling floor under the spectrum stands in for the variance that this leaves out. That is reweighted least
    squares on the log-determinant, which needs far fewer rounds where the spectrum spans many decades, as in k-space.
    """
    values, level, scale = standardised(samples, seen)
    grid = tuple(_padded_size(size, periods) for size in samples.shape[2:])
    values, seen, stochastic = padded(values, grid), padded(seen, grid), len(grid) == 1
    if is_real_series(values):
        envelope = torch.ones_like(values[:, :1])
        values = torch.where(seen, values, first_completion(values, seen, periods))
    else:
        envelope = _local_mean(power(values), seen.float()) ** _ENVELOPE
        values = values / envelope

    bands, completions = Bands.of(values, periods), list[Tensor]()
    estimator = Estimator(bands, to_frequencies(values), seen, is_real_series(values))
    averaged = min(math.ceil(_AVERAGED * rounds), _MOST_AVERAGED) if stochastic else 1
    for remaining in reversed(range(rounds)):
        completions = [*(completions if remaining < averaged - 1 else []), to_frequencies(values)]
        floor = 0.0 if stochastic else max(_FIRST_FLOOR / 2 ** (rounds - 1 - remaining), _LAST_FLOOR)
        given = Conditional(bands=bands, spectrum=estimator.step(completions, floor), holes=~seen)
        if remaining:
            noise = given.noise(values, remaining) if stochastic else 0
            values = values + given.solve(noise - given.precision(values), ROUGH)
    return Field(
        bands=bands,
        spectrum=given.spectrum,
        holes=given.holes,
        values=given.mean(values, effort),
        level=level,
        scale=scale,
        envelope=envelope,
        periods=torch.tensor(periods, dtype=torch.int64, device=values.device),
    )


def _padded_size(size: int, periods: list[int]) -> int:
    from scipy.fft import next_fast_len  # slow to import, and most programs never need it

    least = size + math.ceil(_PADDING * size) + 2
    return math.ceil(max(least, size + 2 * periods[0]) / periods[-1]) * periods[-1] if periods else next_fast_len(least)


def _local_mean(squares: Tensor, seen: Tensor) -> Tensor:
    """(B, 1, *grid): the mean of the `squares` seen in all channels at nearby samples. Their whole mean is 1."""
    sums = torch.stack([squares.mean(1, keepdim=True), seen.mean(1, keepdim=True)])
    for axis, size in enumerate(sums.shape[3:], 3):
        frequencies = torch.fft.rfftfreq(size, device=sums.device)
        window = torch.exp(-2 * (math.pi * _NEIGHBOURHOOD * size * frequencies) ** 2)
        sums = torch.fft.irfft(torch.fft.rfft(sums.movedim(axis, -1)) * window, size).movedim(-1, axis)
    total, count = sums.clamp(min=0)
    return (total + 1e-4) / (count + 1e-4) + 1e-3
