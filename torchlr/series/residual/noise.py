"""Seasonal ARMA noise seen through white noise, and its smoother.

    y = M u + white noise,    A u = innovations,    M = (1 - m B)(1 - m_s B^s),    A = (1 - a_s B^s) a(B)

B delays by one sample, and a(B) is an autoregression of order p. With W the precision of the white noise, which is zero
in the gaps, u has the banded precision Q = A^H A + M^H W M and the mean Q^-1 M^H W y. One banded Cholesky factorisation
thus does the work of a Kalman smoother, with no loop over time. Each factor of A starts in its stationary state, so
models with and without seasons and unit roots have likelihoods that can be compared.
"""

from dataclasses import dataclass, field

import numpy as np

from torchlr.series.residual.banded import Banded

UNIT_ROOT = 1 - 1e-6
"""The largest correlation, which forgets over a million samples."""


@dataclass(frozen=True, kw_only=True)
class Noise:
    """An ARMA process with innovations of unit variance, plus white noise. It may lead with a stack of K of them.

    Attributes:
        partials: (p,) the partial autocorrelations of a(B). A first one of `UNIT_ROOT` makes the noise integrated.
        white: the variance of the white noise at a sample of unit weight.
        moving_average: (1,) m, or empty.
        period, seasonal: s and (2,) a_s and m_s; zero and empty without a season.
    """

    partials: np.ndarray
    white: np.ndarray
    moving_average: np.ndarray = field(default_factory=lambda: np.zeros(0))
    period: int = 0
    seasonal: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def integrated(self) -> bool:
        """Whether the noise has a unit root, which is then no free parameter."""
        return len(self.partials) > 0 and bool(abs(self.partials[0] - UNIT_ROOT) < 1e-12)

    @property
    def parameters(self) -> int:
        """The real numbers that are fitted, besides the noise level."""
        coefficients = self.partials.view(float).size + len(self.moving_average) + len(self.seasonal)
        return coefficients + (coefficients > 0) + (self.period > 0) - self.integrated

    def filters(self) -> np.ndarray:
        """(K, p + 1, p + 1): the prediction-error filter of each order up to a(B), by Levinson's recursion."""
        partials = np.atleast_2d(self.partials)
        count, order = partials.shape
        filters = np.zeros((count, order + 1, order + 1), partials.dtype)
        filters[:, :, 0] = 1
        for k in range(order):
            last = filters[:, k]
            filters[:, k + 1, 1 : k + 2] = last[:, 1 : k + 2] - partials[:, k, None] * last[:, k::-1].conj()
        return filters

    def polynomials(self) -> tuple[np.ndarray, np.ndarray]:
        """The taps (K, n) of A and of M."""
        autoregression = self.filters()[:, -1]
        average = np.ones((len(autoregression), 1 + self.moving_average.shape[-1]))
        average[:, 1:] = -self.moving_average
        if not self.period:
            return autoregression, average
        first, second = np.atleast_2d(self.seasonal).T
        return _with_season(autoregression, first, self.period), _with_season(average, second, self.period)

    def spectrum(self, size: int) -> np.ndarray:
        """(K, size): the power at the frequencies of an FFT of this size."""
        below, above = (np.abs(np.fft.fft(taps, size)) ** 2 for taps in self.polynomials())
        return above / (below + 1e-300) + np.reshape(self.white, (-1, 1))


class Smoother:
    """The posterior of the ARMA process on N samples of these `weights`, for each of a stack of K noises.

    Attributes:
        precision: (K, N) W.
        parts: the real numbers in a sample: 2 if the noise is complex, else 1.
        count: the real numbers observed.
        log_determinant: (K,) that of their covariance, less a term that depends on the weights alone.
    """

    def __init__(self, noise: Noise, weights: np.ndarray) -> None:
        filters, (autoregression, self._average) = noise.filters(), noise.polynomials()
        order, seen = filters.shape[1] - 1, int(np.count_nonzero(weights))
        shrinkage = 1 - np.abs(np.atleast_2d(noise.partials)) ** 2
        self.noise, self.weights = noise, weights
        self.precision = weights / np.reshape(noise.white, (-1, 1))
        self.parts = 1 + np.iscomplexobj(filters)
        self.count = self.parts * seen
        # The first p samples are predicted from fewer than p others, and so less well.
        self._first_rows = filters[:, :order, :order] * np.sqrt(shrinkage[:, ::-1].cumprod(1)[:, ::-1, None])
        self._filter = filters[:, -1]
        self._size = len(weights) + self._average.shape[1] - 1  # u starts as far before the record as M reaches

        head, width = autoregression.shape[1] - 1, max(autoregression.shape[1], self._average.shape[1])
        band = _gram_band(autoregression, np.ones(self._size - head), width)
        band += _gram_band(self._average / np.sqrt(np.reshape(noise.white, (-1, 1))), weights, width)
        start = self._innovations(np.broadcast_to(np.eye(head, dtype=band.dtype), (len(band), head, head)))
        rows, cols = np.tril_indices(head)
        band[:, cols, rows - cols] += (start.conj() @ start.swapaxes(1, 2))[:, rows, cols]
        self._posterior = Banded(band.reshape(-1, width))

        of_posterior = self._posterior.log_pivots().reshape(len(band), -1).sum(1)
        of_prior = np.log(shrinkage) @ np.arange(1, order + 1)
        if noise.period:
            of_prior += noise.period * np.log1p(-(noise.seasonal[..., 0] ** 2))
        self.log_determinant = self.parts * (of_posterior - of_prior + seen * np.log(noise.white))

    def covariance_times(self, rows: np.ndarray) -> np.ndarray:
        """(K, c, N): the posterior covariance of the process M u, times each of the rows (K or 1, c, N)."""
        return _filtered(self._average, self._solved(rows))

    def variance(self) -> np.ndarray:
        """(N,) the posterior variance of the process, for one noise."""
        return self._posterior.inverse_diagonal(self._average[0])

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, N): draws of a new sample's difference from the process's mean, for one noise."""

        def white(size: int) -> np.ndarray:
            return rng.standard_normal((count, size * self.parts)).view(self._filter.dtype)

        process = _filtered(self._average, self._posterior.coloured(white(self._size))[None])[0]
        return process + np.sqrt(self.noise.white) * white(len(self.weights))

    def smooth(self, rows: np.ndarray) -> np.ndarray:
        """(K, c, N): the mean of the process, were each of the rows (c, N) the data."""
        return self.covariance_times(rows * self.precision[:, None])

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Real vectors (K, c, n) whose inner products are those of the rows under the inverse covariance.

        They are the smoothed innovations beside the smoothed white noise, whose squares add up without cancellation.
        """
        latent = self._solved(rows * self.precision[:, None])
        white = (rows - _filtered(self._average, latent)) * np.sqrt(self.precision)[:, None]
        return np.concatenate([self._innovations(latent), white], -1).view(float)

    def energy(self, whitened: np.ndarray) -> np.ndarray:
        """(c, N): the squares of c whitened vectors at each sample. The seen ones share the earlier squares."""
        squares = np.square(whitened).reshape(len(whitened), -1, self.parts).sum(2)
        early = self._size - len(self.weights)
        before = squares[:, :early].sum(1, keepdims=True) * (self.weights > 0) * (self.parts / self.count)
        return squares[:, early : self._size] + squares[:, self._size :] + before

    def _solved(self, rows: np.ndarray) -> np.ndarray:
        """Q^-1 M^H times each of the rows."""
        taps, length = self._average, rows.shape[-1]
        sides = np.zeros((rows.shape[1], len(taps), self._size), np.result_type(rows, self._filter))
        for lag in _lags(taps):
            sides[..., self._size - length - lag : self._size - lag] += taps[:, lag, None] * rows.swapaxes(0, 1)
        return self._posterior.solve(sides).swapaxes(0, 1)

    def _innovations(self, latent: np.ndarray) -> np.ndarray:
        """A times each of the rows (K, c, n)."""
        lags, period = np.arange(self._filter.shape[1] - 1), self.noise.period
        first = (latent[..., np.abs(lags[:, None] - lags)] * self._first_rows[:, None]).sum(-1)
        innovations = np.concatenate([first, _filtered(self._filter, latent)], -1)
        if period:
            correlation = np.reshape(self.noise.seasonal[..., 0], (-1, 1, 1))
            innovations[..., period:] -= correlation * innovations[..., :-period]
            innovations[..., :period] *= np.sqrt(1 - correlation**2)
        return innovations


def _with_season(taps: np.ndarray, coefficient: np.ndarray, period: int) -> np.ndarray:
    """The taps (K, n) times 1 - coefficient B^period."""
    zeros = np.zeros((len(taps), period))
    return np.hstack([taps, zeros]) - np.hstack([zeros, coefficient[:, None] * taps])


def _lags(taps: np.ndarray) -> np.ndarray:
    """Where some filter of the stack is not zero: few places, in one with a long season."""
    return np.flatnonzero(taps.any(0))


def _filtered(taps: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The rows (K, c, n) filtered by the taps (K, q + 1), of which the first is 1, less their first q samples."""
    reach, length = taps.shape[1] - 1, rows.shape[-1]
    filtered = rows[..., reach:]
    for lag in _lags(taps)[1:]:
        filtered = filtered + taps[:, lag, None, None] * rows[..., reach - lag : length - lag]
    return filtered


def _gram_band(taps: np.ndarray, weights: np.ndarray, width: int) -> np.ndarray:
    """(K, n + q, width): the band of F^H diag(weights) F, where F is `_filtered` and has n rows."""
    lags, margin = _lags(taps), np.zeros(taps.shape[1] - 1)
    windows = np.concatenate([margin, weights, margin])[np.arange(len(weights) + len(margin))[:, None] + lags]
    earlier = lags[:, None] - np.arange(width)
    return windows @ (taps[:, lags, None] * taps[:, earlier.clip(0)].conj() * (earlier >= 0))
