"""The coefficients of a residual's noise, by restricted maximum likelihood.

A deviance is -2 times a log likelihood. The optimiser's coordinates are the log of the white noise's deviation, and
artanh of each coefficient, so that every point is a stationary and invertible process.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from torchlr.series.residual.noise import UNIT_ROOT, Noise, Smoother

_MOST_LAGS, _SAMPLES_PER_LAG = 14, 6  # longer memories are left to the modes and the season
# The white noise's variance, relative to the innovations': its precision is finite, and so is theirs.
_LEAST_WHITE, _MOST_WHITE = 1e-4, 1e8
# Starts from rough to very smooth, and from a fleeting season to a fixed one.
_SHAPES = ((0.4, 0), (0.85, 0), (0.85, -0.65), (0.98, 0), (0.97, -0.5), (0.998, -0.5), (0.999, -0.96), (0.9999, -0.998))
_SEASONS = ((0.6, 0.1), (0.99, 0.6), (0.9999, 0.9))
# The noise level is estimated in up to 6 stretches of 25 samples or more, so that a turbulent one does not decide the
# model alone. No stretch is believed to have under 1% of the mean variance.
_MOST_STRETCHES, _LEAST_STRETCH, _LEAST_LEVEL = 6, 25, 0.01
_ENOUGH_SAMPLES = 4096  # for a few coefficients; they are the last ones
_WORK = 500  # likelihoods of a short series that one search may take; beyond 1000 samples, more
_SHORT_NUMBERS = 40_000  # take as long as the fixed part of a likelihood
_DIFFERENCE_STEP = 1e-5
# The optimiser stops at a fall of the deviance that no prediction would show.
_NEGLIGIBLE_FALL, _MOST_ITERATIONS = 0.1, 15


def white_noise(dtype: np.dtype) -> Noise:
    """The model of order zero."""
    return Noise(partials=np.zeros(0, dtype), white=np.asarray(_MOST_WHITE))


def random_walk(dtype: np.dtype, white: float = _LEAST_WHITE) -> Noise:
    """The model that forecasts the last value."""
    return Noise(partials=np.full(1, UNIT_ROOT, dtype), white=np.asarray(white))


def seasonal_walk(dtype: np.dtype, period: int) -> Noise:
    """The model that forecasts the last season."""
    return replace(random_walk(dtype), partials=np.zeros(0, dtype), period=period, seasonal=np.array([UNIT_ROOT, 0]))


@dataclass
class Budget:
    """The `work` left to a search, in likelihoods of a short series, and the most steps of any one optimisation."""

    work: float = math.inf
    steps: int = _MOST_ITERATIONS

    @classmethod
    def of(cls, length: int, max_iter: int | None = None, share: float = 1.0) -> "Budget":
        """This share of the budget for a series of this length."""
        steps = _MOST_ITERATIONS if max_iter is None else min(max_iter, _MOST_ITERATIONS)
        return cls(work=share * _WORK * max(min(length, _ENOUGH_SAMPLES) / 1000, 1) ** 2, steps=steps)

    def spend(self, numbers: int) -> None:
        """Count one likelihood whose bands and right-hand sides hold so many numbers."""
        self.work -= 1 + numbers / _SHORT_NUMBERS


class Stretches:
    """A split of the record into stretches with equal numbers of samples; with `even`, into one."""

    def __init__(self, weights: np.ndarray, even: bool = False) -> None:
        seen = np.flatnonzero(weights)
        count = 1 if even else max(1, min(len(seen) // _LEAST_STRETCH, _MOST_STRETCHES))
        cuts = np.arange(count + 1) * len(seen) // count
        self.starts, self.shares = np.r_[0, seen[cuts[1:-1]]], np.diff(cuts) / len(seen)

    def levels(self, energy: np.ndarray) -> np.ndarray:
        """(c, stretches): the variance in each, relative to the mean, from the energy (c, N) at each sample."""
        sums = np.add.reduceat(energy, self.starts, 1) + 1e-300
        return _LEAST_LEVEL + (1 - _LEAST_LEVEL) * sums / sums.sum(1, keepdims=True) / self.shares

    def log_level(self, energy: np.ndarray) -> np.ndarray:
        """(c,): the change in deviance for each sample that comes of giving every stretch its own variance."""
        return np.log(self.levels(energy)) @ self.shares


class NoiseLikelihood:
    """The likelihood of `residual` (N,) as noise plus an unknown real combination of the rows of `fixed` (c, N)."""

    def __init__(
        self, residual: np.ndarray, fixed: np.ndarray, weights: np.ndarray, budget: Budget, even: bool = False
    ) -> None:
        self.budget, seen = budget, np.flatnonzero(weights)
        recent = np.count_nonzero(seen > seen[-1] - 8 * _ENOUGH_SAMPLES)  # where few are seen, fewer must do
        window = slice(seen[-np.clip(recent, _ENOUGH_SAMPLES // 16, _ENOUGH_SAMPLES) :][0], seen[-1] + 1)
        self.rows, self.weights = np.vstack([fixed[:, window], residual[window]]), weights[window]
        self.stretches, self.seen = Stretches(self.weights, even), int(np.count_nonzero(self.weights))
        self.count = self.seen * (1 + np.iscomplexobj(self.rows))

    def deviance(self, noise: Noise) -> np.ndarray:
        """(K,), with the noise level and the fixed effects eliminated; infinite if rounding defeats the smoother."""
        width = noise.partials.shape[-1] + noise.period + 1
        self.budget.spend(np.size(noise.white) * (width * len(self.weights) + 2 * self.rows.size))
        try:
            smoother = Smoother(noise, self.weights)
            whitened = smoother.whiten(self.rows)
            gram = whitened @ whitened.swapaxes(1, 2)
            lower = np.linalg.cholesky(gram + np.eye(len(self.rows)) * (1e-13 * gram + 1e-300))
        except np.linalg.LinAlgError:
            return np.full(np.size(noise.white), math.inf)
        logs = 2 * np.log(lower.diagonal(0, 1, 2))
        errors = (np.linalg.inv(lower)[:, -1:] @ whitened)[:, 0]
        level = logs[:, -1] + self.stretches.log_level(smoother.energy(errors))
        return smoother.log_determinant + logs[:, :-1].sum(1) + (self.count - len(self.rows) + 1) * level

    def start(self, period: int = 0) -> Noise:
        """The likeliest of a grid of noises: of order 2, or of order 1 with a season of this period."""
        grid = ((0.1,), ((0.3,), (0.95,)), _SEASONS) if period else ((0.1, 2.0, 16.0), _SHAPES, ((),))
        white, partials, seasonal = map(np.array, zip(*itertools.product(*grid), strict=True))
        if np.iscomplexobj(self.rows):  # the starts peak at frequency zero: turn them to the residual's mean frequency
            errors = self._errors(white_noise(self.rows.dtype)) * (self.weights > 0)
            turn = np.angle(np.vdot(errors[:-1], errors[1:]))
            partials = partials * np.exp(1j * turn * np.arange(1, partials.shape[1] + 1))
        stack = Noise(partials=partials, white=white, moving_average=seasonal[:, :0], period=period, seasonal=seasonal)
        best = self.deviance(stack).argmin()
        return Noise(partials=partials[best], white=white[best], period=period, seasonal=seasonal[best])

    def burg(self, noise: Noise) -> Noise:
        """Burg's autoregression of the order with the lowest BIC, with the gaps filled under `noise`."""
        errors = self._errors(noise)
        forward = backward = np.where(
            self.weights > 0, errors, Smoother(noise, self.weights).smooth(errors[None])[0, 0]
        )
        partials = np.zeros(min(_MOST_LAGS, self.seen // _SAMPLES_PER_LAG + 1), errors.dtype)
        for lag in range(len(partials)):
            forward, backward = forward[1:], backward[:-1]
            power = np.vdot(forward, forward) + np.vdot(backward, backward)
            partials[lag] = partial = 2 * UNIT_ROOT * np.vdot(backward, forward) / (power + 1e-300)
            forward, backward = forward - partial * backward, backward - partial.conj() * forward
        criteria = np.cumsum(self.seen * np.log1p(-(np.abs(partials) ** 2)) + math.log(self.count))
        return Noise(partials=partials[: criteria.argmin() + 1], white=np.asarray(0.04))

    def optimised(self, start: Noise) -> Noise:
        """The likeliest noise near this one, with its orders and its unit root, by damped Fisher scoring.

        One stacked factorisation gives the gradient by differences. The information is Whittle's, from the spectrum.
        """
        if not start.parameters:
            return start
        point = _point(start)
        free = np.ones(len(point), bool)
        free[1 : 1 + start.integrated * (1 + np.iscomplexobj(self.rows))] = False
        axes = np.eye(len(point))[free]
        probes = _DIFFERENCE_STEP * np.vstack([np.zeros(len(point)), axes])
        deviance, damping = self.deviance(_noise(start, point + probes)), 1.0
        for _ in range(self.budget.steps if np.isfinite(deviance).all() else 0):
            gradient = (deviance[1:] - deviance[0]) / _DIFFERENCE_STEP
            information = self._information(_noise(start, point + probes))
            step = -np.linalg.solve(information + damping * np.eye(len(axes)), gradient)
            step /= max(1, np.abs(step).max())
            if -gradient @ step < _NEGLIGIBLE_FALL or self.budget.work < 0:
                break
            trial = self.deviance(_noise(start, point + step @ axes + probes))
            if trial[0] < deviance[0]:
                point, deviance, damping = point + step @ axes, trial, damping / 3
            else:
                damping = 4 * damping - gradient @ step / (step @ step)
        return _noise(start, point)

    def _information(self, probes: Noise) -> np.ndarray:
        """The expected Hessian of the deviance, from a noise and its neighbour along each axis."""
        period = max(probes.period, 1)
        size = period * -(-min(len(self.weights), max(512, 4 * period)) // period)  # it has the seasonal frequencies
        logs = np.log(probes.spectrum(size)[:, 1:])
        slopes = (logs[1:] - logs[0]) / _DIFFERENCE_STEP
        slopes -= slopes.mean(1, keepdims=True)  # the noise level is eliminated
        return slopes @ slopes.T * self.count / size

    def _errors(self, noise: Noise) -> np.ndarray:
        """The residual less the fixed effects, as this noise estimates them."""
        whitened = Smoother(noise, self.weights).whiten(self.rows)[0]
        return self.rows[-1] - np.linalg.lstsq(whitened[:-1].T, whitened[-1], rcond=None)[0] @ self.rows[:-1]


def _point(noise: Noise) -> np.ndarray:
    """The coordinates of a noise. A white part that has all but vanished is revived, or it could never return."""

    def stretched(coefficients: np.ndarray) -> np.ndarray:
        size = np.abs(coefficients).clip(1e-300, UNIT_ROOT)
        return (coefficients * (np.arctanh(size) / size)).view(float)

    parts = noise.partials, noise.moving_average, noise.seasonal
    return np.concatenate([[math.log(max(float(noise.white), 0.02)) / 2], *map(stretched, parts)])


def _noise(like: Noise, point: np.ndarray) -> Noise:
    """The noise at a point, or at each of a stack of them, with the orders of `like`."""

    def squashed(coordinates: np.ndarray) -> np.ndarray:
        size = np.abs(coordinates).clip(1e-300)
        return coordinates * (np.tanh(size).clip(max=UNIT_ROOT) / size)

    first = 1 + like.partials.view(float).size
    rest, averaged = squashed(point[..., first:]), len(like.moving_average)
    return Noise(
        partials=squashed(np.ascontiguousarray(point[..., 1:first]).view(like.partials.dtype)),
        white=np.exp(2 * point[..., 0]).clip(_LEAST_WHITE, _MOST_WHITE),
        moving_average=rest[..., :averaged],
        period=like.period,
        seasonal=rest[..., averaged:],
    )
