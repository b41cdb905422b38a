"""Residuals that are correlated across channels: a vector autoregression, fitted by stochastic EM.

Given the samples that were seen, the missing ones have a banded precision matrix, so filling them is one solve.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchlr.series.residual.banded import Banded

_MOST_LAGS = 14  # as for one channel
_SAMPLES_PER_COEFFICIENT = 4
# EM imputes the gaps this often, and the last few imputations are pooled to average out their chance.
_ROUNDS, _POOLED = 60, 20
# Relative to each channel's power. It keeps the fit defined where one channel copies another.
_RIDGE = 1e-10
# A squared correlation, in standard errors, must beat the largest that chance would give by this much.
_CORRELATION_MARGIN = 10.0


@dataclass(frozen=True, kw_only=True)
class Coupling:
    """The model in which `sum(filters[k] @ x[:, t - k]) + intercept` is white noise of unit variance.

    Attributes:
        filters: (p + 1, C, C), the first of them triangular.
        intercept: (C,).
    """

    filters: np.ndarray
    intercept: np.ndarray


class Imputer:
    """The missing samples of channels (C, N), given those `seen`. The first p samples have zero mean and unit power."""

    def __init__(self, coupling: Coupling, seen: np.ndarray) -> None:
        self.coupling, self.order, self.length = coupling, len(coupling.filters) - 1, seen.shape[1]
        self.times, self.channels = np.nonzero(~seen.T)
        self.seen, self.parts = seen, 1 + np.iscomplexobj(coupling.filters)
        self._posterior = Banded(self._band()) if len(self.times) else None

    def filled(self, values: np.ndarray, shocks: np.ndarray | float = 0.0) -> np.ndarray:
        """The values with their mean in the gaps, or a draw there if the `shocks` (C, N - p) are white noise."""
        known = values * self.seen
        innovations = self._filtered(known) + self.coupling.intercept[:, None] + shocks
        return known - self._solved(self._unfiltered(innovations))

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient of the values, from that of `filled`."""
        return self.seen * (gradient - self._unfiltered(self._filtered(self._solved(gradient))))

    def variance(self) -> np.ndarray:
        """(C, N): that of each real part of a missing sample, with the mean cost of estimating the coefficients."""
        variance, coefficients = np.zeros(self.seen.shape), len(self.seen) * (self.order + 1)
        if self._posterior is not None:
            variance[self.channels, self.times] = self._posterior.inverse_diagonal() / self.parts
        return variance * (1 + 2 * coefficients / self.seen.sum(1, keepdims=True))

    def criterion(self, values: np.ndarray) -> float:
        """BIC, from the likelihood of the samples seen."""
        filled, (filters, intercept) = self.filled(values), (self.coupling.filters, self.coupling.intercept)
        squares = np.sum(np.abs(self._filtered(filled) + intercept[:, None]) ** 2)
        squares += np.sum(np.abs(filled[:, : self.order]) ** 2)
        log_determinant = -2 * (self.length - self.order) * np.log(np.abs(filters[0].diagonal())).sum()
        if self._posterior is not None:
            log_determinant += self._posterior.log_pivots().sum()
        penalty = np.count_nonzero(filters) * math.log(self.seen.sum(1).mean())
        return self.parts * (squares + log_determinant + penalty)

    def _filtered(self, values: np.ndarray) -> np.ndarray:
        lagged = [values[:, self.order - lag : self.length - lag] for lag in range(self.order + 1)]
        return np.hstack(list(self.coupling.filters)) @ np.vstack(lagged)

    def _unfiltered(self, innovations: np.ndarray) -> np.ndarray:
        total = np.zeros(self.seen.shape, innovations.dtype)
        for lag, matrix in enumerate(self.coupling.filters):
            total[:, self.order - lag : self.length - lag] += matrix.conj().T @ innovations
        return total

    def _solved(self, right_side: np.ndarray) -> np.ndarray:
        solution = np.zeros_like(right_side)
        if self._posterior is not None:
            solution[self.channels, self.times] = self._posterior.solve(right_side[None, self.channels, self.times])[0]
        return solution

    def _band(self) -> np.ndarray:
        """The precision of the missing samples, in order of time."""
        filters, order, times, channels = self.coupling.filters, self.order, self.times, self.channels
        # sums[lag, k] holds the products of the first k filters with those `lag` further on.
        sums = np.zeros((order + 2, order + 2, *filters.shape[1:]), filters.dtype)
        padded = np.concatenate([filters, 0 * filters])
        for lag in range(order + 1):
            sums[lag, 1:] = (filters.conj().swapaxes(1, 2) @ padded[lag : lag + order + 1]).cumsum(0)
        width = (np.searchsorted(times, times + order, "right") - np.arange(len(times))).max()
        first, last = (order - times).clip(0), (self.length - times).clip(max=order + 1)
        band = np.zeros((len(times), width), filters.dtype)
        for offset in range(width):
            early, late = slice(len(times) - offset), slice(offset, None)
            lags, pair = (times[late] - times[early]).clip(max=order + 1), (channels[late], channels[early])
            band[early, offset] = sums[lags, last[late], *pair] - sums[lags, first[late], *pair]
        band[:, 0] += times < order
        return band


def most_lags(seen: np.ndarray) -> int:
    """The highest order that these samples can fix; negative if they cannot even fix a covariance."""
    return min(_MOST_LAGS, int(seen.sum(1).min()) // (_SAMPLES_PER_COEFFICIENT * len(seen)) - 1)


def are_correlated(values: np.ndarray, seen: np.ndarray) -> bool:
    """Whether two channels correlate at some lag by more than chance: a quick test before any fit."""
    values, (channels, length), lags = values * seen, seen.shape, most_lags(seen) + 1
    power, others = np.abs(values) ** 2, ~np.eye(channels, dtype=bool)
    for lag in range(lags):
        sums = values[:, lag:] @ values[:, : length - lag].conj().T
        limit = 2 * math.log(lags * channels**2) + _CORRELATION_MARGIN
        if (np.abs(sums) ** 2 > limit * (power[:, lag:] @ power[:, : length - lag].T))[others].any():
            return True
    return False


def fit_coupling(values: np.ndarray, seen: np.ndarray) -> Imputer:
    """Fit channels (C, N) of unit power, with the order that BIC prefers."""
    lags, random = most_lags(seen), np.random.default_rng(0)
    rounds, filled, moments = 1 if seen.all() else _ROUNDS, values * seen, []
    for done in range(rounds):
        moments.append(_moments(filled, lags))
        pooled = np.mean(moments[-_POOLED:], 0) if done == rounds - 1 else moments[-1]
        imputer = Imputer(_regressed(pooled, seen), seen)
        shocks = random.standard_normal((len(seen), imputer.parts * (imputer.length - imputer.order)))
        filled = imputer.filled(values, shocks.view(values.dtype) / math.sqrt(imputer.parts))
    return imputer


def _moments(values: np.ndarray, lags: int) -> np.ndarray:
    """The mean products of a constant, the samples at each lag from 1 up, and last the samples themselves."""
    length = values.shape[1]
    rows = np.vstack([np.ones(length - lags), *(values[:, lags - k : length - k] for k in (*range(1, lags + 1), 0))])
    return rows @ rows.conj().T / (length - lags) + _RIDGE * np.eye(len(rows))


def _regressed(moments: np.ndarray, seen: np.ndarray) -> Coupling:
    """The least-squares autoregression. The Cholesky factor of the moments holds those of all orders."""
    channels, count = len(seen), seen.sum(1).mean()
    lower = np.linalg.cholesky(moments)
    sizes = range(1, len(moments) - channels + 1, channels)
    covariances = [lower[-channels:, size:] @ lower[-channels:, size:].conj().T for size in sizes]
    criteria = count * np.linalg.slogdet(covariances)[1] + math.log(count) * channels * np.array(sizes)
    order = int(criteria.argmin())
    size, whitener = sizes[order], np.linalg.inv(np.linalg.cholesky(covariances[order]))
    weights = -whitener @ np.linalg.solve(lower[:size, :size].T, lower[-channels:, :size].T).T
    lagged = weights[:, 1:].reshape(channels, order, channels).swapaxes(0, 1)
    return Coupling(filters=np.concatenate([np.tril(whitener)[None], lagged]), intercept=weights[:, 0])
