"""Which series of a batch are more than their modes in white noise: tests that run on the whole batch at once."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.linalg.factors import double, power, ratio
from torchlr.series.modes import SeriesFit
from torchlr.series.residual.record import Record
from torchlr.series.residual.selection import CONFIRMATION, STEEP_GROWTH, held_back

_FEWEST_SAMPLES = 12  # fewer say nothing of the noise's correlation
# A fit is exact if it leaves this share of the samples' spread, or this many units of their rounding.
_EXACT_SHARE, _EXACT_ROUNDING = 1e-8, 16
_TESTED_LAGS = 24
# Beyond BIC's penalty, in deviance. White noise then fails the test in about one series of 50 at 100 samples.
_WHITENESS_MARGIN = 2.0
# A mode's score is judged here by itself, so it needs a margin for what the other modes could take over.
_GROWTH_MARGIN = 4.0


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
        enough = (self.count >= _FEWEST_SAMPLES) & (self.degrees_of_freedom > 0)
        return enough & (squares > floor) & squares.isfinite() & self.record.learns_noise

    @cached_property
    def correlated(self) -> Tensor:
        """Whether the first few autocorrelations beat BIC's penalty, or that of neighbours across the gaps does."""
        errors = ratio(self.errors, self.errors.abs().amax(-1, keepdim=True))
        squares, parts = power(errors), 1 + errors.is_complex()

        def gain(early: Tensor, late: Tensor, spread: Tensor) -> Tensor:
            return parts * (ratio(power(torch.linalg.vecdot(early, late)), spread) - self.count.log())

        times = torch.arange(errors.shape[-1], device=errors.device)
        previous = errors.gather(-1, (times * (self.weights > 0)).cummax(-1).values)[..., :-1]
        best = gain(previous, errors[..., 1:], torch.linalg.vecdot(power(previous), squares[..., 1:]))
        total = torch.zeros_like(best)
        for lag in range(1, min(_TESTED_LAGS + 1, errors.shape[-1])):
            spread = torch.linalg.vecdot(squares[..., :-lag], squares[..., lag:])
            total = total + gain(errors[..., :-lag], errors[..., lag:], spread)
            best = best.maximum(total)
        return self.has_residual & (best > _WHITENESS_MARGIN)

    def on_host(self, index: Any) -> tuple[np.ndarray, np.ndarray]:
        """The samples and weights of some channels."""
        return self.samples[index].numpy(force=True), self.weights[index].numpy(force=True)

    def unconfirmed(self, exponents: Tensor, sizes: Tensor) -> Tensor:
        """Whether a steeply growing mode may rest on the last samples alone. See `forecast.last_modes`."""
        length, rates = self.errors.shape[-1], exponents.real[:, None]
        held = self.count.new_tensor([[held_back(count) for count in counts] for counts in self.count.tolist()])
        end = ((self.weights > 0).cumsum(-1) < (self.count - held)[..., None]).sum(-1, keepdim=True)
        scores = sizes**2 / -torch.expm1(-2 * rates) * (self.count / length / self.variance)[..., None]
        support = (scores * torch.exp(2 * rates * (end - length + 1))).minimum(scores / (rates * length))
        doubtful = (rates * length > STEEP_GROWTH) & (support < _GROWTH_MARGIN * CONFIRMATION)
        return self.has_residual & doubtful.any(-1)
