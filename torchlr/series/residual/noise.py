"""Autoregressive noise seen through white noise, and its smoother.

An autoregression u of order p has a precision matrix A^H A with p diagonals on each side. Given samples y = u + white
noise of precision W, zero in the gaps, u has the precision Q = A^H A + W and the mean Q^-1 W y. One banded Cholesky
factorisation thus does the work of a Kalman smoother, with no loop over time.
"""

from dataclasses import dataclass

import numpy as np

from torchlr.series.residual.banded import Banded


@dataclass(frozen=True, kw_only=True)
class Noise:
    """An autoregression with innovations of unit variance, plus white noise. It may lead with a stack of K of them.

    Attributes:
        partials: (p,) the partial autocorrelations. A first one of nearly 1 makes the noise integrated.
        white: the variance of the white noise at a sample of unit weight.
    """

    partials: np.ndarray
    white: np.ndarray

    def filters(self) -> np.ndarray:
        """(K, p + 1, p + 1): the prediction-error filter of each order, by Levinson's recursion."""
        partials = np.atleast_2d(self.partials)
        count, order = partials.shape
        filters = np.zeros((count, order + 1, order + 1), partials.dtype)
        filters[:, :, 0] = 1
        for k in range(order):
            last = filters[:, k]
            filters[:, k + 1, 1 : k + 2] = last[:, 1 : k + 2] - partials[:, k, None] * last[:, k::-1].conj()
        return filters

    def spectrum(self, size: int) -> np.ndarray:
        """The power of one noise at the frequencies of an FFT of this size."""
        return np.abs(np.fft.fft(self.filters()[0, -1], size)) ** -2 + self.white


class Smoother:
    """The posterior of the autoregression on N >= 2p samples of these `weights`, for each of a stack of K noises.

    Attributes:
        precision: (K, N) W.
        parts: the real numbers in a sample: 2 if the noise is complex, else 1.
        count: the real numbers observed.
        log_determinant: (K,) that of their covariance, less a term that depends on the weights alone.
    """

    def __init__(self, noise: Noise, weights: np.ndarray) -> None:
        filters = noise.filters()
        order, seen = filters.shape[1] - 1, int(np.count_nonzero(weights))
        shrinkage = 1 - np.abs(np.atleast_2d(noise.partials)) ** 2
        self.noise, self.weights = noise, weights
        self.precision = weights / np.reshape(noise.white, (-1, 1))
        self.parts = 1 + np.iscomplexobj(filters)
        self.count = self.parts * seen
        # The first p samples are predicted from fewer than p others, and so less well.
        self._first_rows = filters[:, :order, :order] * np.sqrt(shrinkage[:, ::-1].cumprod(1)[:, ::-1, None])
        self._filter = filters[:, -1]
        band = _precision_band(self._filter, len(weights))
        band[..., 0] += self.precision
        self.posterior = Banded(band.reshape(-1, order + 1))
        of_posterior = self.posterior.log_pivots().reshape(len(band), -1).sum(1)
        of_prior = np.log(shrinkage) @ np.arange(1, order + 1)
        self.log_determinant = self.parts * (of_posterior - of_prior + seen * np.log(noise.white))

    def smooth(self, rows: np.ndarray) -> np.ndarray:
        """(K, c, N): the autoregression's mean, were each of the rows (c, N) the data."""
        return self.posterior.solve(rows[:, None] * self.precision).swapaxes(0, 1)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Real vectors (K, c, 2 N parts) whose inner products are those of the rows under the inverse covariance.

        They are the smoothed innovations beside the smoothed white noise, whose squares add up without cancellation.
        """
        smooth = self.smooth(rows)
        order, length = self._filter.shape[1] - 1, rows.shape[1]
        whitened = np.empty((*smooth.shape[:2], 2 * length), smooth.dtype)
        lags = np.arange(order)
        whitened[..., :order] = (smooth[..., np.abs(lags[:, None] - lags)] * self._first_rows[:, None]).sum(-1)
        innovations = whitened[..., order:length]
        innovations[:] = smooth[..., order:]
        for lag in range(1, order + 1):
            innovations += self._filter[:, lag, None, None] * smooth[..., order - lag : length - lag]
        whitened[..., length:] = (rows - smooth) * np.sqrt(self.precision)[:, None]
        return whitened.view(float)

    def energy(self, whitened: np.ndarray) -> np.ndarray:
        """(c, N): the squares of c whitened vectors, summed at each sample."""
        return np.square(whitened).reshape(len(whitened), 2, -1, self.parts).sum((1, 3))


def _precision_band(filters: np.ndarray, length: int) -> np.ndarray:
    """(K, N, p + 1): A^H A. It holds the filter's autocorrelation, with fewer terms within p of either end."""
    order = filters.shape[1] - 1
    lags = np.arange(order + 1)
    shifted = np.concatenate([filters, 0 * filters], 1)[:, lags[:, None] + lags]
    sums = (filters.conj()[:, None] * shifted).cumsum(-1)  # (K, lag, last term)
    band = np.empty((len(filters), length, order + 1), filters.dtype)
    band[:] = sums[:, None, :, -1]
    band[:, :order] = sums[:, :, :order].swapaxes(1, 2)
    room = order - 1 - lags[:order, None] - lags
    band[:, length - order :] = sums[:, lags, room] * (room >= 0)
    return band
