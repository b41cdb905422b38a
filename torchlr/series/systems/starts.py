"""Where the prediction-error fit starts: a long ARX model, a fit with a mode more, or one with a state less."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg

from torchlr.series.systems.prediction_error import Fit, Predictor, Record, recursion, within

_ARX_STATES = 40  # enough to approximate the predictor of any plant that the search can reach
_SAMPLES_PER_COEFFICIENT = 4
_WIDTH_RATIO = 3  # between the line widths at which a new mode is sought; the fit closes such a gap in a step or two


def interpolated(y: np.ndarray) -> np.ndarray:
    """Outputs with straight lines across their gaps."""
    times = np.arange(y.shape[1])
    return np.stack([np.interp(times, times[~np.isnan(row)], row[~np.isnan(row)]) for row in y])


def past(signals: np.ndarray, lags: int) -> np.ndarray:
    """Signals (k, N) delayed by 1 to `lags` samples, after zeros: (lags k, N), the latest first."""
    windows = sliding_window_view(np.pad(signals, ((0, 0), (lags, 0))), signals.shape[1], 1)
    return windows[:, lags - 1 :: -1].swapaxes(0, 1).reshape(-1, signals.shape[1])


def regression(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The least-squares coefficients (targets, regressors) of rows on rows."""
    return linalg.lstsq(regressors.T, targets.T, cond=1e-11, lapack_driver="gelsy")[0].T


@dataclass(frozen=True)
class Balanced:
    """A predictor whose states are in order of their effect on the predictions of the record."""

    predictor: Predictor

    @classmethod
    def of(cls, predictor: Predictor, states: np.ndarray) -> "Balanced":
        """From a predictor with orthonormal free responses, and its states (n, N)."""
        axes = np.linalg.svd(np.linalg.qr(states.T, mode="r"))[2]
        return cls(Predictor(axes @ predictor.F @ axes.T, predictor.C @ axes.T, axes @ predictor.K, predictor.delays))

    def truncated(self, record: Record, order: int) -> Predictor:
        """The first states alone (balanced truncation), with K folded into F where the record is fitted without it."""
        whole = self.predictor
        part = Predictor(whole.F[:order, :order], whole.C[:, :order], whole.K[:order], whole.delays)
        if record.innovations:
            return part
        return Predictor(within(part.A, 1.0, reflect=True), part.C, 0 * part.K, part.delays)


def long_arx(record: Record, delays: np.ndarray) -> Balanced:
    """The regression of y on the past of u and y. Its truncations are those of predictor-based subspace methods."""
    u, y = record.aligned(delays)
    outputs, both = len(y), np.r_[interpolated(y), u]
    lags = max(1, min(max(_ARX_STATES // outputs, 4), y.shape[1] // (_SAMPLES_PER_COEFFICIENT * len(both))))
    used = slice(0 if record.at_rest else lags, None)
    regressors = np.r_[past(both, lags), u[: len(u) * record.direct]]
    coefficients = regression(regressors[:, used], both[:outputs, used])[:, : lags * len(both)]
    gains = coefficients.reshape(outputs, lags, -1).swapaxes(0, 1).reshape(lags * outputs, -1)
    shift = np.eye(len(gains), k=outputs)
    states = recursion(shift, gains @ past(both, 1))[:, used]
    return Balanced.of(Predictor(shift, np.eye(outputs, len(gains)), gains[:, :outputs], delays), states)


def with_new_modes(record: Record, fit: Fit) -> tuple[Predictor, Predictor]:
    """The predictor with the real pole, and with the conjugate pair, whose response best matches its errors."""
    length, deviations = fit.u.shape[1], np.sqrt(fit.variances)
    size = 2 * fft.next_fast_len(length, real=True)
    sources = np.r_[np.pad(fit.u, ((0, 0), (1, 0)))[:, :-1], np.eye(int(not record.at_rest), length)]
    spectra = fft.rfft(sources, size)
    cross = fft.irfft(fft.rfft(fit.errors / deviations[:, None], size)[:, None] * spectra.conj())[..., :length]
    auto = fft.irfft(np.abs(spectra) ** 2)[:, :length]
    auto[:, 0] /= 2
    real: list[tuple] = []
    paired: list[tuple] = []
    for width in float(_WIDTH_RATIO) ** -np.arange(np.log(length) / np.log(_WIDTH_RATIO) + 1):
        decay = np.exp(-width * np.arange(length))
        energies = 2 * fft.rfft(auto * decay, size).real * (decay @ decay)
        matches = fft.rfft(cross * decay, size) / np.sqrt(np.maximum(energies, 0) + 1e-9 * energies.max())
        gains = np.square(np.abs(matches)).sum((0, 1))
        for found, bins in ((real, np.array([0, size // 2])), (paired, np.arange(1, size // 2))):
            peak = bins[gains[bins].argmax()]
            found.append((gains[peak], np.exp(-width + 2j * np.pi * peak / size), matches[..., peak]))

    def extended(modes: list, states: int) -> Predictor:
        _, pole, match = max(modes, key=lambda mode: mode[0])
        shape = np.linalg.svd(match if states == 2 else match.real)[0][:, 0] * deviations / deviations.max()
        block = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])[:states, :states]
        old = fit.predictor
        C = np.c_[old.C, np.c_[shape.real, shape.imag][:, :states]]
        return Predictor(linalg.block_diag(old.F, block), C, np.pad(old.K, ((0, states), (0, 0))), old.delays)

    return extended(real, 1), extended(paired, 2)
