"""A batch of series under their whole models: the modes, the trend and the residual."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchlr.series.forecast import shown_growth
from torchlr.series.residual.noise import Smoother
from torchlr.series.residual.prediction import Prediction
from torchlr.series.residual.record import Channel, ChannelModel, Models
from torchlr.series.residual.regression import Regression
from torchlr.series.residual.screening import Screening
from torchlr.series.residual.search import Standardised, find_models


@dataclass(kw_only=True)
class Predicted:
    """Predictions for n samples of each channel: those of the record, or those that follow it.

    Attributes:
        mean: (B, C, n).
        variance: (B, C, n) that of each real part of the mean's error, if it is asked for.
        noise: (B, C) what a new sample adds to that.
        degrees_of_freedom: (B, C) those of the estimated noise level.
        growth: (B, C) the fastest growth rate that shows in a forecast.
    """

    mean: Tensor
    variance: Tensor | None
    noise: Tensor
    degrees_of_freedom: Tensor
    growth: Tensor


class _Linear(torch.autograd.Function):
    """Gives an `output` computed in NumPy the gradient of the linear map by which it came from `values`."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, output: np.ndarray, adjoint: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        ctx.adjoint, ctx.dtype = adjoint, output.dtype
        return values.new_tensor(output)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return gradient.new_tensor(ctx.adjoint(gradient.numpy(force=True).astype(ctx.dtype))), None, None


def apply_models(predicted: Predicted, screening: Screening, steps: int) -> None:
    """Replace what the modes alone predict wherever there is more to a series; on the record, if `steps` is 0."""
    record = screening.record
    if not record.models:
        record.models.update(find_models(screening).arrays())
    models = Models.of_arrays(record.models, record.samples)
    for channel, single in models.single.items():
        _apply_single(predicted, screening, channel, single, steps)


def _apply_single(
    predicted: Predicted, screening: Screening, at: Channel, models: list[ChannelModel], steps: int
) -> None:
    samples, weights = screening.on_host(at)
    data, wanted = Standardised.of(samples, weights), slice(-steps, None)
    fits = [Regression.of(model.terms, Smoother(model.noise, weights), data.values) for model in models]
    predictions, shares = [Prediction(fit, steps) for fit in fits], np.array([model.share for model in models])

    def adjoint(gradient: np.ndarray) -> np.ndarray:
        padded = np.pad(gradient, (len(samples) if steps else 0, 0))
        return shares @ np.stack([prediction.adjoint(padded) for prediction in predictions])

    mean = shares @ np.stack([prediction.mean for prediction in predictions])
    predicted.mean[at] = _Linear.apply(screening.record.samples[at], mean[wanted] * data.deviation + data.mean, adjoint)
    if predicted.variance is not None:  # that of the mixture: where the accounts disagree, the interval widens
        each = [one.variance() + np.abs(one.mean - mean) ** 2 / one.smoother.parts for one in predictions]
        predicted.variance[at] = predicted.variance.new_tensor(shares @ np.stack(each)[:, wanted] * data.deviation**2)
    predicted.noise[at], predicted.degrees_of_freedom[at] = 0, max(fits[0].smoother.count - fits[0].parameters, 1)
    rates = np.concatenate([fit.terms.exponents.real for fit in fits])
    amplitudes = [share * fit.terms.amplitudes(fit.coefficients) for share, fit in zip(shares, fits, strict=True)]
    sizes = np.abs(np.concatenate(amplitudes)) * data.deviation
    relative = torch.tensor(sizes / np.abs(samples).max(), device="cpu")
    shown = shown_growth(torch.tensor(rates, device="cpu"), relative, len(samples), steps)
    predicted.growth[at] = max(shown.tolist(), default=0.0)
