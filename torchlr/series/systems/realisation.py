"""A fit as one state-space system in the caller's units, and that system's predictions of a record."""

import numpy as np
import torch

from torchlr.series.systems.dead_time import with_delay_lines
from torchlr.series.systems.prediction_error import Fit, Record, poles_with_errors, spectral_radius
from torchlr.series.systems.states import observability

_MEMORIES = 10  # time constants, after which the initial state has died out or has outgrown the record


def realised(record: Record, fit: Fit, u_units: np.ndarray, y_units: np.ndarray) -> dict[str, np.ndarray]:
    """The fields of a `System`, but for its outliers."""
    predictor, inputs = fit.predictor, len(record.u)
    delays, lines = predictor.delays, int(predictor.delays.sum())
    matrices = {"A": predictor.A, "B": fit.G + predictor.K @ fit.D, "C": predictor.C, "D": fit.D, "K": predictor.K}
    A, B, C, D, K = with_delay_lines(matrices, delays).values()
    poles, errors = poles_with_errors(record, fit)
    first_state = np.pad(fit.first_state, (0, lines))
    if lines and not record.at_rest:
        first_state = _first_state(A, B, C, D, record)
    squares = np.square(fit.errors).sum(1)
    spare = fit.seen.sum(1) - (len(fit.design) + predictor.K.size * (1 + record.innovations)) / len(fit.y)
    return {
        "A": A,
        "B": B / u_units,
        "C": C * y_units[:, None],
        "D": D * y_units[:, None] / u_units,
        "K": K / y_units,
        "dead_time": delays[inputs:, None] + delays[:inputs],
        "initial_state": first_state,
        "order": np.array(len(A)),
        "poles": np.pad(poles.astype(complex), (0, lines)),
        "pole_stderr": np.pad(errors, (0, lines)),
        "residual": np.sqrt(squares / np.maximum(np.nansum(record.y**2, 1), record.floor)),
        "noise": np.sqrt(squares / np.maximum(spare, 1)) * y_units,
    }


def _first_state(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray, record: Record) -> np.ndarray:
    """The state, with what the delay lines hold, whose simulation is closest to the start of the record."""
    radius = spectral_radius(A)
    u, y = (part[:, : len(A) + int(_MEMORIES / max(abs(1 - radius), 1e-4))] for part in (record.u, record.y))
    free = observability(torch.from_numpy(A), torch.from_numpy(C), y.shape[1]).numpy()
    rest = y - predictions(A, B, C, D, 0 * C.T, u, y, np.zeros(len(A)))
    return np.linalg.lstsq(free[~np.isnan(y)], rest[~np.isnan(y)], 1e-10)[0]


def predictions(
    A: np.ndarray,
    B: np.ndarray,
    C: np.ndarray,
    D: np.ndarray,
    K: np.ndarray,
    u: np.ndarray,
    y: np.ndarray,
    state: np.ndarray,
) -> np.ndarray:
    """Each sample of y as predicted from those before it."""
    predicted = np.empty_like(y)
    for t in range(y.shape[1]):
        predicted[:, t] = C @ state + D @ u[:, t]
        state = A @ state + B @ u[:, t] + K @ np.nan_to_num(y[:, t] - predicted[:, t])
    return predicted
