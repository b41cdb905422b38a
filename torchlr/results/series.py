"""What a `Result` says of a series: its modes, and its values with their intervals in the gaps and after the end."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchlr.core.checks import as_count
from torchlr.core.memory import check_memory
from torchlr.linalg.factors import ratio
from torchlr.results.draws import normal
from torchlr.results.posterior import Posterior
from torchlr.results.prediction import interval
from torchlr.series.forecast import continuation, continuation_variance, last_modes, shown_growth, warn_of_growth
from torchlr.series.modes import Modes, SeriesFit, modes, signal_variance
from torchlr.series.multichannel.prediction import apply_fields
from torchlr.series.multichannel.released import apply_autoregressions
from torchlr.series.residual.screening import Screening
from torchlr.series.residual.standard_errors import under_correlated_noise
from torchlr.series.residual.whole import Predicted, apply_models


@dataclass(frozen=True, kw_only=True)
class SeriesResult:
    """The series methods of `Result`, which documents them. `noise` is the result's."""

    fit: SeriesFit
    posterior: Posterior
    noise: Tensor

    @cached_property
    def _screening(self) -> Screening | None:
        """None where the fit has no samples: one of other measurements, or one saved without them."""
        return Screening(self.fit, self.posterior.record) if self.posterior.record else None

    def modes(self, spacing: float | Sequence[float]) -> Modes:
        """The modes of the signal."""
        return modes(under_correlated_noise(self.fit, self._screening) if self._screening else self.fit, spacing)

    def values(self) -> Tensor:
        """The prediction for every sample of the record, shaped like the signal."""
        return self._shaped(self._on_record(False).mean, self.fit.signals.shape[1:])

    def value_interval(self, level: float) -> tuple[Tensor, Tensor]:
        """The interval about `values` for a sample that was not seen."""
        return self._interval(level, self._on_record(True), self.fit.signals.shape[1:])

    def forecast(self, steps: int) -> Tensor:
        """The prediction of the next samples."""
        steps = as_count(steps, "steps", 0)
        return self._shaped(self._ahead(steps, False).mean, (*self.fit.signals.shape[1:-1], steps))

    def forecast_interval(self, steps: int, level: float) -> tuple[Tensor, Tensor]:
        """The interval about `forecast`."""
        steps = as_count(steps, "steps", 0)
        return self._interval(level, self._ahead(steps, True), (*self.fit.signals.shape[1:-1], steps))

    def draws(self, count: int, steps: int, rng: np.random.Generator) -> Tensor:
        """Joint draws of every sample of the record, and of so many `steps` after it: (count, *signal's shape).

        Each sample has the distribution that its interval states, and the model's errors say how they go together.
        """
        parts = [self._drawn(self._on_record(True, count, rng), self.fit.signals.shape[1:])]
        if steps:
            parts.append(self._drawn(self._ahead(steps, True, count, rng), (*self.fit.signals.shape[1:-1], steps)))
        return torch.cat(parts, -1)

    def _drawn(self, predicted: Predicted, shape: Sequence[int]) -> Tensor:
        mean, scores, rng = predicted.mean, predicted.scores, predicted.rng
        assert predicted.variance is not None and scores is not None and rng is not None
        freedom = predicted.degrees_of_freedom.numpy(force=True).clip(max=1e9)
        levels = predicted.variance.new_tensor(freedom / rng.chisquare(freedom, (len(scores), *freedom.shape)))
        errors = scores * (levels[..., None] * (predicted.variance + predicted.noise[..., None])).sqrt()
        values = mean + errors
        for at, over_median in predicted.logarithmic.items():
            values[:, at[0], at[1]] = mean[at] / over_median * errors[:, at[0], at[1]].exp()
        if self._screening and not values.is_complex():
            values = values.where(~self._screening.intermittent[..., None], values.clamp(min=0))
        return values.to(mean.dtype).reshape(len(scores), *self.fit.batch, *shape)

    def _shaped(self, values: Tensor, shape: Sequence[int]) -> Tensor:
        return values.reshape(*self.fit.batch, *shape)

    def _on_record(self, with_variance: bool, draws: int = 0, rng: np.random.Generator | None = None) -> Predicted:
        shape = len(self.fit.signals), self.fit.structure.channels, -1
        variance = signal_variance(self.fit).reshape(shape) if with_variance else None
        predicted = self._of_modes(self.fit.signals.reshape(shape).clone(), variance)
        self._add_residual(predicted, 0, draws, rng)
        return predicted

    def _ahead(
        self, steps: int, with_variance: bool, draws: int = 0, rng: np.random.Generator | None = None
    ) -> Predicted:
        fit, signals = self.fit, self.fit.signals.detach()
        if len(fit.structure.grid) > 1:
            raise ValueError(
                "a signal of several dimensions has no forecast; pad x with NaN where it is to go on, and fit that"
            )
        size = len(signals), steps, fit.structure.channels + 2 * fit.factors[0].shape[-1]
        check_memory(size, torch.complex128, signals.device, "the forecast", "ask for fewer steps")
        variance = continuation_variance(fit, steps) if with_variance else None
        predicted = self._of_modes(continuation(fit, steps), variance)
        exponents, sizes = last_modes(fit)
        shares = ratio(sizes, signals.abs().amax(-1).reshape(len(signals), -1, 1).double())
        predicted.growth = shown_growth(exponents.real[:, None], shares, signals.shape[-1], steps).amax(-1)
        if steps:
            self._add_residual(predicted, steps, draws, rng)
        warn_of_growth(predicted.mean, float(predicted.growth.max()))
        return predicted

    def _add_residual(self, predicted: Predicted, steps: int, draws: int, rng: np.random.Generator | None) -> None:
        """Replace what the modes alone predict wherever there is more to the signal; on the record, if `steps` is 0."""
        if rng is not None:
            parts = 1 + predicted.mean.is_complex()
            predicted.scores, predicted.rng = (
                parts**0.5 * normal(rng, (draws, *predicted.mean.shape), predicted.mean),
                rng,
            )
        screening, structure = self._screening, self.fit.structure
        if screening is None:
            return
        if len(structure.grid) == 1 and structure.channels == 1:
            apply_models(predicted, screening, steps)
        elif len(structure.grid) == 1 and "joint_models" in screening.record.joint:  # stored by release 0.2.0
            of_modes = None if predicted.variance is None else predicted.variance.clone()
            apply_models(predicted, screening, steps)
            if not steps:
                apply_autoregressions(predicted, screening, of_modes)
        else:
            apply_fields(predicted, screening, steps)

    def _of_modes(self, mean: Tensor, variance: Tensor | None) -> Predicted:
        """What the modes predict in white noise."""
        if self._screening:
            noise, freedom = self._screening.variance, self._screening.degrees_of_freedom.clamp(min=1)
        else:  # that of a measurement of typical size and weight, in the signal's units
            scale, noise_scale = self.posterior.scale, self.posterior.noise_scale
            deviation = self.noise.detach().reshape(len(mean), -1).double().expand(mean.shape[:2])
            if scale is not None and noise_scale is not None:
                deviation = deviation * (scale / noise_scale)[:, None]
            noise, freedom = deviation**2, torch.full_like(deviation, math.inf)
        parts = 1 + mean.is_complex()
        return Predicted(
            mean=mean,
            variance=variance,
            noise=noise / parts,
            degrees_of_freedom=freedom * parts,
            growth=torch.zeros_like(noise),
        )

    def _interval(self, level: float, predicted: Predicted, shape: Sequence[int]) -> tuple[Tensor, Tensor]:
        assert predicted.variance is not None
        mean = predicted.mean
        deviation = ((predicted.variance + predicted.noise[..., None]) * (1 + mean.is_complex())).sqrt()
        low, high = interval(mean, deviation, level, predicted.degrees_of_freedom[..., None])
        for at, over_median in predicted.logarithmic.items():
            factor = ((high[at] - low[at]) / 2).exp()
            low[at], high[at] = mean[at] / over_median / factor, mean[at] / over_median * factor
        return self._shaped(low.to(mean.dtype), shape), self._shaped(high.to(mean.dtype), shape)
