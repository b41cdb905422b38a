"""Dead time: a first estimate from ARX models, and its delay lines as states of a system."""

import numpy as np
from scipy import linalg, signal

from torchlr.series.systems.prediction_error import Record
from torchlr.series.systems.starts import interpolated, past

MOST_DEAD_TIME = 1000  # samples; each is a state of the system that is returned
_OUTPUT_LAGS, _INPUT_LAGS = 8, 3  # a short window of the input locates the start of its response
_SIGNIFICANT = 25  # in deviance: above the highest of a thousand windows of noise


def longest_delay(record: Record) -> int:
    """A longer one would leave too little of the record to fit."""
    return min(MOST_DEAD_TIME, record.y.shape[1] // (2 if record.at_rest else 3))


def likely_delays(record: Record) -> np.ndarray:
    """The dead time of each input, and then the further dead time of each output."""
    (inputs, length), longest = record.u.shape, longest_delay(record)
    pairs = np.full((len(record.y), inputs), np.inf)
    if length >= 2 * (_OUTPUT_LAGS + _INPUT_LAGS * inputs):
        before = ((0, 0), (longest + _INPUT_LAGS, 0))
        u = np.pad(record.u, before) if record.at_rest else np.pad(record.u, before, "edge")
        for k, y in enumerate(record.y):
            pairs[k] = _delays_to(y, u, longest, record)
    of_inputs = np.nan_to_num(pairs.min(0), posinf=0)
    of_outputs = np.nan_to_num((pairs - of_inputs).min(1), posinf=0)
    return np.r_[of_inputs, of_outputs].astype(int)


def _delays_to(y: np.ndarray, u: np.ndarray, longest: int, record: Record) -> np.ndarray:
    """For each padded input, the delay at which it best predicts y, given y's past and the others; or infinity."""
    used = ~np.isnan(y) & (np.arange(len(y)) >= (0 if record.at_rest else _OUTPUT_LAGS))
    own_past, y = past(interpolated(y[None]), _OUTPUT_LAGS), np.nan_to_num(y) * used
    windows = [past(row[None], _INPUT_LAGS)[:, _INPUT_LAGS:] for row in u]
    found = np.full(len(u), np.inf)

    def at_each_delay(delayed: np.ndarray, fixed: np.ndarray) -> np.ndarray:
        """Inner products over the record, (delays, len(delayed), len(fixed))."""
        return signal.fftconvolve(delayed[:, None], fixed[None, :, ::-1], "valid", -1)[..., ::-1].transpose(2, 0, 1)

    for j in [*range(len(u))] * min(len(u), 2) if used.sum() > 2 * len(own_past) else ():
        delays = {k: int(delay) for k, delay in enumerate(found) if k != j and delay < np.inf}
        known = np.concatenate([own_past, *(windows[k][:, longest - d :][:, : len(y)] for k, d in delays.items())])
        basis = linalg.orth((known * used).T).T
        rest = y - (basis @ y) @ basis
        products = at_each_delay(windows[j], np.r_[basis, [rest]])
        squares = (windows[j][:, None] * windows[j]).reshape(_INPUT_LAGS**2, -1)
        gram = at_each_delay(squares, 1.0 * used[None]).reshape(-1, _INPUT_LAGS, _INPUT_LAGS)
        ridge = 1e-9 * len(y) * np.eye(_INPUT_LAGS)
        gram = gram - products[..., :-1] @ products[..., :-1].swapaxes(1, 2) + ridge
        explained = (products[..., -1:] * np.linalg.solve(gram, products[..., -1:])).sum((1, 2))
        left = np.maximum(rest @ rest - explained, 0) + 1e-8 * len(y)
        # A periodic input fits as well a period later, so a longer delay pays a little more.
        gains = used.sum() * np.log((rest @ rest + 1e-8 * len(y)) / left) - 2 * np.log1p(np.arange(longest + 1))
        found[j] = gains.argmax() if gains.max() > _SIGNIFICANT / 2 else np.inf
    return found


def with_delay_lines(matrices: dict[str, np.ndarray], delays: np.ndarray) -> dict[str, np.ndarray]:
    """A, B, C, D and K with further states that hold the inputs and outputs on their way, the oldest first."""
    A, B, C, D, K = (matrices[name] for name in "ABCDK")
    order, inputs, lines = len(A), B.shape[1], int(delays.sum())
    A, B, C = np.pad(A, (0, lines)), np.pad(B, ((0, lines), (0, 0))), np.pad(C, ((0, 0), (0, lines)))
    K = np.pad(K, ((0, lines), (0, 0)))
    for k in np.flatnonzero(delays):
        oldest = order + delays[:k].sum()
        newest = oldest + delays[k] - 1
        A[oldest:newest, oldest + 1 : newest + 1] = np.eye(delays[k] - 1)
        if k < inputs:
            A[:, oldest] += B[:, k]
            B[:, k] = np.arange(len(A)) == newest
        else:
            A[newest] += C[k - inputs]
            C[k - inputs] = np.arange(len(A)) == oldest
    return {"A": A, "B": B, "C": C, "D": D, "K": K}
