"""The fills of fits that release 0.2.0 saved with a vector autoregression of their channels."""

import numpy as np
from torch import Tensor

from torchlr.series.residual.screening import Screening
from torchlr.series.residual.whole import Predicted

_COLUMNS = 256  # of an inverse, found at a time


def apply_autoregressions(predicted: Predicted, screening: Screening, of_modes: Tensor | None) -> None:
    """Fill the record from the stored models. `of_modes` is the variance of the fitted signal, if one is wanted."""
    stored = {name: tensor.numpy(force=True) for name, tensor in screening.record.joint.items()}
    first = entry = 0
    for problem, about_signal, lags, size in stored["joint_models"].tolist():
        channels, intercept = (stored[name][first : first + size] for name in ("joint_channels", "intercepts"))
        filters = stored["filters"][entry : entry + lags * size**2].reshape(lags, size, size)
        first, entry, at = first + size, entry + filters.size, (problem, channels.tolist())
        signal = screening.fit.signals.reshape_as(screening.samples)[at] * about_signal
        seen = (screening.weights[at] > 0).numpy(force=True)
        values = np.where(seen, (screening.samples[at] - signal).numpy(force=True), np.nan)
        level, scale = np.nanmean(values, 1, keepdims=True), np.nanstd(values, 1, keepdims=True)
        mean, variance = _conditional((values - level) / scale, filters, intercept, of_modes is not None)
        predicted.mean[at], predicted.noise[at] = signal + signal.new_tensor(mean * scale + level), 0
        if predicted.variance is not None and of_modes is not None:
            variance *= scale**2 * (1 + 2 * size * lags / seen.sum(1, keepdims=True)) / (1 + signal.is_complex())
            predicted.variance[at] = of_modes.new_tensor(variance) + (of_modes[at] if about_signal else 0)


def _conditional(
    values: np.ndarray, filters: np.ndarray, intercept: np.ndarray, with_variance: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the NaN in `values` (C, N).

    In the model, `sum(filters[k] @ values[:, t - k]) + intercept` is white noise of unit variance, as are the values
    before the first time that has all its lags.
    """
    from scipy import sparse  # slow to import, and most programs never need it
    from scipy.sparse.linalg import splu

    (size, length), order, flat = values.shape, len(filters) - 1, values.T.flatten()
    steps = sum(sparse.kron(sparse.eye(length - order, length, order - lag), part) for lag, part in enumerate(filters))
    whitener = sparse.vstack([sparse.eye(size * order, size * length), steps], "csc")
    holes, variance = np.flatnonzero(np.isnan(flat)), np.zeros(flat.shape)
    if len(holes):
        innovations = whitener @ np.nan_to_num(flat) + np.r_[np.zeros(size * order), np.tile(intercept, length - order)]
        adjoint = whitener[:, holes].conj().T
        precision = splu((adjoint @ whitener[:, holes]).tocsc())
        flat[holes] = -precision.solve(adjoint @ innovations)
        for start in range(0, len(holes) * with_variance, _COLUMNS):
            units = np.eye(len(holes), min(_COLUMNS, len(holes) - start), -start)
            variance[holes[start : start + _COLUMNS]] = precision.solve(units).diagonal(-start).real
    return flat.reshape(length, size).T, variance.reshape(length, size).T
