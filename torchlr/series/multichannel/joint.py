"""Channels that fill each other's gaps."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchlr.series.multichannel.coupling import Coupling, Imputer, are_correlated, fit_coupling, most_lags
from torchlr.series.residual.screening import Screening
from torchlr.series.residual.transforms import Standardised
from torchlr.series.residual.whole import Predicted, _Linear


@dataclass(frozen=True, kw_only=True)
class JointModel:
    """The `channels` of one problem that fill each other's gaps, about the fitted signal or else about their means."""

    channels: np.ndarray
    coupling: Coupling
    about_signal: bool


def apply_joint(predicted: Predicted, screening: Screening, of_modes: Tensor | None) -> None:
    """Replace the predictions on the record wherever channels move together."""
    arrays = screening.record.joint
    if not arrays and screening.count.shape[1] > 1:
        found = {problem: _joint_model(screening, problem) for problem in range(len(screening.count))}
        models = {problem: model for problem, model in found.items() if model}
        rows = [(problem, one.about_signal, *one.coupling.filters.shape[:2]) for problem, one in models.items()]
        arrays["joint_models"] = torch.from_numpy(np.array(rows, np.int64))
        parts = [(one.channels, one.coupling.filters, one.coupling.intercept) for one in models.values()]
        for name, each in zip(("joint_channels", "filters", "intercepts"), zip(*parts, strict=True), strict=False):
            arrays[name] = torch.from_numpy(np.concatenate(each, axis=None))
    first = entry = 0
    for problem, about_signal, lags, size in arrays["joint_models"].tolist() if arrays else ():
        filters = arrays["filters"][entry : entry + lags * size**2].reshape(lags, size, size).numpy(force=True)
        channels, intercept = (
            arrays[name][first : first + size].numpy(force=True) for name in ("joint_channels", "intercepts")
        )
        coupling = Coupling(filters=filters, intercept=intercept)
        model = JointModel(channels=channels, coupling=coupling, about_signal=bool(about_signal))
        _apply_joint(predicted, screening, problem, model, of_modes)
        first, entry = first + size, entry + filters.size


def _apply_joint(
    predicted: Predicted, screening: Screening, problem: int, model: JointModel, of_modes: Tensor | None
) -> None:
    at, samples = (problem, model.channels), screening.record.samples
    data = joint_residuals(screening, problem, model.channels, model.about_signal)
    imputer = Imputer(model.coupling, screening.on_host(at)[1] > 0)

    def adjoint(gradient: np.ndarray) -> np.ndarray:
        return imputer.adjoint(gradient * data.deviation) / data.deviation

    signal = screening.fit.signals.reshape_as(samples)[at] * model.about_signal
    filled = imputer.filled(data.values) * data.deviation + data.mean
    predicted.mean[at] = signal + _Linear.apply(samples[at] - signal, filled, adjoint)
    if predicted.variance is not None and of_modes is not None:
        variance = of_modes.new_tensor(imputer.variance() * data.deviation**2)
        predicted.variance[at] = variance + of_modes[at] if model.about_signal else variance
    predicted.noise[at] = 0


def joint_residuals(screening: Screening, problem: int, channels: np.ndarray, about_signal: bool) -> Standardised:
    """What a joint model describes."""
    samples, weights = screening.on_host((problem, channels))
    return Standardised.of(screening.errors[problem, channels].numpy(force=True) if about_signal else samples, weights)


def _joint_model(screening: Screening, problem: int) -> JointModel | None:
    """A vector autoregression, about the signal or about the means, if it beats one autoregression for each channel."""
    weights = screening.weights[problem]
    channels = np.flatnonzero((screening.has_residual[problem] & ((weights == 0) | (weights == 1)).all(-1)).cpu())
    seen = (weights[channels] > 0).numpy(force=True)
    if len(channels) < 2 or most_lags(seen) < 0:
        return None
    if not are_correlated(joint_residuals(screening, problem, channels, True).values, seen):
        return None
    rank, parts, found = int(screening.fit.ranks[problem]), 1 + screening.samples.is_complex(), []
    for about_signal in (False, True)[: 1 + (rank > 0)]:
        residuals = joint_residuals(screening, problem, channels, about_signal)
        imputer = fit_coupling(residuals.values, seen)
        own = imputer.criterion(residuals.values)
        units = 2 * seen.sum(1) @ np.log(residuals.deviation[:, 0])
        penalty = about_signal * rank * (len(channels) + 2) * math.log(seen.shape[1])
        model = JointModel(channels=channels, coupling=imputer.coupling, about_signal=about_signal)
        found.append((own + parts * (units + penalty), own, residuals.values, model))
    _, together, values, model = min(found, key=lambda entry: entry[0])
    apart = sum(
        fit_coupling(row, mask).criterion(row) for row, mask in zip(values[:, None], seen[:, None], strict=True)
    )
    return model if together < apart else None
