"""A batch of series under their whole models: the modes, the trend and the residual."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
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
from torchlr.series.residual.search import find_models


@dataclass(kw_only=True)
class Predicted:
    """Predictions for n samples of each channel: those of the record, or those that follow it.

    Attributes:
        mean: (B, C, n).
        variance: (B, C, n) that of each real part of the mean's error, if it is asked for.
        noise: (B, C) what a new sample adds to that.
        degrees_of_freedom: (B, C) those of the estimated noise level.
        growth: (B, C) the fastest growth rate that shows in a forecast.
        logarithmic: the channels whose `variance` is that of the logarithm, each with its mean over its median.
        scores: (draws, B, C, n) if they are asked for, standard normal numbers from `rng`. A model of the residual
            makes them go together as its errors do.
    """

    mean: Tensor
    variance: Tensor | None
    noise: Tensor
    degrees_of_freedom: Tensor
    growth: Tensor
    logarithmic: dict[Channel, float] = field(default_factory=dict)
    scores: Tensor | None = None
    rng: np.random.Generator | None = None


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
    models = Models.of(record)
    for channel, single in models.single.items():
        _apply_single(predicted, screening, channel, single, steps)


def _apply_single(
    predicted: Predicted, screening: Screening, at: Channel, models: list[ChannelModel], steps: int
) -> None:
    transform, (samples, given_weights) = models[0].transform, screening.on_host(at)
    (data, weights), times = transform.apply(samples, given_weights), transform.times(len(samples) + steps)
    length, size = len(weights), times.max() + 1
    ahead = np.arange(size) > np.flatnonzero(weights)[-1]
    shares = np.array([np.where(ahead, model.forecast_share, model.share) for model in models])
    used = np.flatnonzero(shares[:, times[-steps:]].any(1))
    fits = [Regression.of(models[k].terms, Smoother(models[k].noise, weights), data.values) for k in used]
    shares, predictions = shares[used], [Prediction(fit, size - length) for fit in fits]

    def mixed(each: list[np.ndarray]) -> np.ndarray:
        return (np.where(shares > 0, each, 0) * shares).sum(0)  # a model may overflow where it has no share

    def adjoint(gradient: np.ndarray) -> np.ndarray:
        return np.sum([one.adjoint(share * gradient) for share, one in zip(shares, predictions, strict=True)], 0)

    source = screening.record.samples[at].masked_fill(screening.weights[at] == 0, 1)[transform.sources(len(samples))]
    mean = mixed([one.mean for one in predictions])
    modelled = source.log() if transform.logarithmic else source
    values = _Linear.apply(modelled, mean * data.deviation + data.mean, adjoint)[times[-steps:]]
    if transform.logarithmic:  # the mean of a lognormal variable, with the variance of one step
        predicted.logarithmic[at] = math.exp(fits[0].step_variance * data.deviation[0] ** 2 / 2)
        values = values.exp() * predicted.logarithmic[at]
    predicted.mean[at] = values.clamp(min=0) if screening.intermittent[at] and not values.is_complex() else values
    if predicted.variance is not None:  # that of the mixture: where the models disagree, the interval widens
        each = [one.variance() + np.abs(one.mean - mean) ** 2 / one.smoother.parts for one in predictions]
        predicted.variance[at] = predicted.variance.new_tensor(mixed(each)[times[-steps:]] * data.deviation**2)
    if predicted.scores is not None and predicted.rng is not None:
        scores = predictions[shares[:, times[-steps:]].sum(1).argmax()].scores(len(predicted.scores), predicted.rng)
        predicted.scores[:, at[0], at[1]] = predicted.scores.new_tensor(scores[:, times[-steps:]])
    predicted.noise[at], predicted.degrees_of_freedom[at] = 0, max(fits[0].smoother.count - fits[0].parameters, 1)

    rates = np.concatenate([fit.terms.exponents.real for fit in fits])
    amplitudes = [
        share * fit.terms.amplitudes(fit.coefficients) for share, fit in zip(shares[:, -1], fits, strict=True)
    ]
    peak = 1 if transform.logarithmic else np.abs(samples).max()
    relative = torch.from_numpy(np.abs(np.concatenate(amplitudes)) * data.deviation / peak)
    predicted.growth[at] = max(shown_growth(torch.from_numpy(rates), relative, length, steps).tolist(), default=0.0)
