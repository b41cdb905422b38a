"""Which series of a batch are more than their modes in white noise: tests that run on the whole batch at once."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.factors import double, power, ratio
from torchlr.series.modes import SeriesFit
from torchlr.series.residual.record import Record
from torchlr.series.residual.regression import INTERMITTENT_SHARE
from torchlr.series.residual.selection import LONG_RECORD, SLOW_CYCLES

FEWEST_SAMPLES = 12  # fewer say nothing of the noise's correlation
# A fit is exact if it leaves this share of the samples' spread, or this many units of their rounding.
_EXACT_SHARE, _EXACT_ROUNDING = 1e-8, 16
_TESTED_LAGS = 24
# Beyond BIC's penalty, in deviance. White noise then fails the test in about one series of 50 at 100 samples.
_WHITENESS_MARGIN = 2.0
_STEEP_GROWTH = 3.0  # a mode that grows by more than e^3 over the record is mostly seen at its end


def is_correlated(errors: Tensor, seen: Tensor) -> Tensor:
    """Whether the first few autocorrelations beat BIC's penalty, or that of neighbours across the gaps does."""
    errors = ratio(errors, errors.abs().amax(-1, keepdim=True))
    squares, parts, count = power(errors), 1 + errors.is_complex(), seen.sum(-1)

    def gain(early: Tensor, late: Tensor, spread: Tensor) -> Tensor:
        return parts * (ratio(power(torch.linalg.vecdot(early, late)), spread) - count.log())

    times = torch.arange(errors.shape[-1], device=errors.device)
    previous = errors.gather(-1, (times * seen).cummax(-1).values)[..., :-1]
    best = gain(previous, errors[..., 1:], torch.linalg.vecdot(power(previous), squares[..., 1:]))
    total = torch.zeros_like(best)
    for lag in range(1, min(_TESTED_LAGS + 1, errors.shape[-1])):
        spread = torch.linalg.vecdot(squares[..., :-lag], squares[..., lag:])
        total = total + gain(errors[..., :-lag], errors[..., lag:], spread)
        best = best.maximum(total)
    return best > _WHITENESS_MARGIN


class Screening:
    """The residuals of a fit. Every property is (B, C).

    Attributes:
        samples, weights: (B, C, N) in double precision and zero in the gaps; the relative weights.
        errors: (B, C, N) the residuals times the roots of the weights.
    """

    def __init__(self, fit: SeriesFit, record: Record) -> None:
        self.fit, self.record, self.weights = fit, record, record.relative_weights()
        self.samples = double(record.samples.detach()).masked_fill(self.weights == 0, 0)
        self.errors = (self.samples - fit.signals.detach().reshape_as(self.samples)) * self.weights.sqrt()
        self.count = self.weights.count_nonzero(-1)

    @cached_property
    def degrees_of_freedom(self) -> Tensor:
        """The samples less the parameters, of which the channels share the poles."""
        return (self.count - self.fit.ranks[:, None] * (1 + 1 / self.count.shape[1])).double()

    @cached_property
    def variance(self) -> Tensor:
        """That of a sample of weight 1, were the noise white; infinite where nothing is left to estimate it."""
        freedom = self.degrees_of_freedom
        return torch.where(freedom > 0, power(self.errors).sum(-1) / freedom, torch.inf)

    @cached_property
    def has_residual(self) -> Tensor:
        """Whether there is a residual to model: enough of it, above rounding, and not stated by the caller."""
        samples, weights = self.samples, self.weights
        mean = ratio((samples * weights).sum(-1, keepdim=True), weights.sum(-1, keepdim=True))
        rounding = _EXACT_ROUNDING * torch.finfo(self.record.samples.dtype).eps
        floor = ((power(samples - mean) * _EXACT_SHARE**2 + power(samples) * rounding**2) * weights).sum(-1)
        squares = power(self.errors).sum(-1)
        enough = (self.count >= FEWEST_SAMPLES) & (self.degrees_of_freedom > 0)
        return enough & (squares > floor) & squares.isfinite() & self.record.learns_noise

    @cached_property
    def correlated(self) -> Tensor:
        """Whether there is a residual, and it is not white."""
        return self.has_residual & is_correlated(self.errors, self.weights > 0)

    @cached_property
    def intermittent(self) -> Tensor:
        """Whether the samples are sporadic amounts: often zero, and else positive. Modes fit those by chance."""
        positive = (self.samples.real > 0).sum(-1)
        sporadic = (positive > 0) & (positive < (1 - INTERMITTENT_SHARE) * self.count)
        return sporadic & (self.samples == self.samples.abs()).all(-1) & (self.count >= FEWEST_SAMPLES)

    def on_host(self, index: Any) -> tuple[np.ndarray, np.ndarray]:
        """The samples and weights of some channels."""
        return self.samples[index].numpy(force=True), self.weights[index].numpy(force=True)

    def doubtful(self, exponents: Tensor) -> Tensor:
        """Whether a series may be more than its modes in white noise. `exponents` (B, r) are zero past the rank.

        The rank search ends when the residual looks white. So with slow modes, or a level that the samples' one sign
        implies, it may have spent modes on wandering or on chance.
        """
        slow = exponents.imag.abs() * self.samples.shape[-1] <= 2 * math.pi * SLOW_CYCLES
        has_level = (slow.sum(1) > exponents.shape[1] - self.fit.ranks)[:, None]
        has_level = has_level | (self.samples.real >= 0).all(-1) | (self.samples.real <= 0).all(-1)
        chosen = self.record.rank_chosen & (self.count < LONG_RECORD)
        # A mode that is over at once says nothing of a gap before it, however well it fits.
        runs_back = (exponents.real < -_STEEP_GROWTH).any(1, keepdim=True) & (self.weights[..., 0] == 0)
        runs_back &= self.count >= FEWEST_SAMPLES
        return self.correlated | runs_back | (chosen & ((self.has_residual & has_level) | self.intermittent))

    def steep(self, exponents: Tensor) -> Tensor:
        """Whether a mode may rest on the last samples alone, as it can in an exact fit too."""
        grows = (exponents.real * self.samples.shape[-1] > _STEEP_GROWTH).any(1, keepdim=True)
        return grows & (2 * self.count >= FEWEST_SAMPLES)
