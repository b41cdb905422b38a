"""The noise of a residual by restricted maximum likelihood, with its order chosen by BIC.

A deviance is -2 times a log likelihood. The optimiser's coordinates are asinh of the white noise's deviation, then
arcsin of each partial autocorrelation: in those the likelihood curves about equally everywhere.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchlr.series.residual.noise import Noise, Smoother

# A year of months and two lags more. Longer periods are left to the modes.
_MOST_LAGS = 14
_SAMPLES_PER_LAG = 6
# The white noise keeps this share of the innovations' variance, so that its precision is finite.
_LEAST_WHITE = 1e-4
# At this coordinate the autoregression is a hundred-millionth of the noise.
_ALL_WHITE = 10.0
# The largest correlation stands for a unit root: it forgets over a million samples. It is tried from the second up.
_UNIT_ROOT, _PERSISTENT = 1 - 1e-6, 0.9
# Starts of order 2, from rough to very smooth, each with little, some and much white noise.
_SHAPES = ((0.4, 0), (0.85, 0), (0.85, -0.65), (0.98, 0), (0.97, -0.5), (0.998, -0.5), (0.999, -0.96), (0.9999, -0.998))
_STARTS = np.array([[white, *shape] for white in (0.3, 1.5, 4.0) for shape in _SHAPES])
# The noise level is estimated in up to 6 stretches of 25 samples or more, so that a turbulent one does not decide the
# model alone. No stretch is believed to have under 1% of the mean variance.
_MOST_STRETCHES, _LEAST_STRETCH, _LEAST_LEVEL = 6, 25, 0.01
# A few coefficients need no more than the last 4096 samples; where few are seen, than 256 or the last 2^15 positions.
_ENOUGH_SAMPLES, _FEW_SAMPLES, _ENOUGH_POSITIONS = 4096, 256, 1 << 15
_DIFFERENCE_STEP = 1e-6
# The optimiser stops at a fall of the deviance that no prediction would show.
_NEGLIGIBLE_FALL, _MOST_ITERATIONS = 0.03, 20


def white_noise(dtype: np.dtype) -> Noise:
    """The model of order zero."""
    return Noise(partials=np.zeros(0, dtype), white=np.asarray(math.sinh(_ALL_WHITE) ** 2))


def random_walk(dtype: np.dtype) -> Noise:
    """A random walk in white noise, under which no trend disturbs the fit of an oscillation."""
    return Noise(partials=np.full(1, _UNIT_ROOT, dtype), white=np.asarray(0.25))


def is_integrated(noise: Noise) -> bool:
    """Whether the noise has a unit root, which is then no free parameter."""
    return len(noise.partials) > 0 and abs(noise.partials[0] - _UNIT_ROOT) < 1e-12


def noise_penalty(noise: Noise, count: int) -> float:
    """BIC's penalty for the coefficients, with `count` real numbers observed."""
    free = noise.partials.view(float).size
    return (free + (free > 0) - is_integrated(noise)) * math.log(count)


class Stretches:
    """A split of the record into stretches with equal numbers of samples."""

    def __init__(self, weights: np.ndarray) -> None:
        seen = np.flatnonzero(weights)
        count = max(1, min(len(seen) // _LEAST_STRETCH, _MOST_STRETCHES))
        cuts = np.arange(count + 1) * len(seen) // count
        self.starts, self.shares = np.r_[0, seen[cuts[1:-1]]], np.diff(cuts) / len(seen)

    def levels(self, energy: np.ndarray) -> np.ndarray:
        """(c, stretches): the variance in each, relative to the mean, from the energy (c, N) at each sample."""
        sums = np.add.reduceat(energy, self.starts, 1)
        return _LEAST_LEVEL + (1 - _LEAST_LEVEL) * sums / sums.sum(1, keepdims=True) / self.shares

    def log_level(self, energy: np.ndarray) -> np.ndarray:
        """(c,): the change in deviance for each sample that comes of giving every stretch its own variance."""
        return np.log(self.levels(energy)) @ self.shares


@dataclass(frozen=True, kw_only=True)
class _Estimate:
    criterion: float
    noise: Noise


class NoiseLikelihood:
    """The likelihood of `residual` (N,) as noise plus an unknown real combination of the rows of `fixed` (c, N)."""

    def __init__(self, residual: np.ndarray, fixed: np.ndarray, weights: np.ndarray) -> None:
        seen = np.flatnonzero(weights)
        first = max(seen[-_ENOUGH_SAMPLES:][0], min(seen[-_FEW_SAMPLES:][0], seen[-1] - _ENOUGH_POSITIONS))
        window = slice(first, seen[-1] + 1)
        self.rows, self.weights = np.vstack([fixed[:, window], residual[window]]), weights[window]
        self.stretches, self.seen = Stretches(self.weights), int(np.count_nonzero(self.weights))
        self.complex = np.iscomplexobj(self.rows)
        self.count = self.seen * (1 + self.complex)

    def rough(self) -> Noise:
        """The likeliest noise of order 2."""
        return self._from_starts()[0].noise

    def refined(self, noise: Noise) -> Noise:
        """The likeliest noise near this one, of its order, with a unit root where that serves as well."""
        return self._with_unit_root(self._optimised(noise)).noise

    def best(self, *, stationary: bool = False) -> Noise:
        """The noise with the lowest BIC, among white noise and the orders that the data suggest."""
        second, first_start = self._from_starts()
        white, partials = white_noise(self.rows.dtype), second.noise.partials
        found = [_Estimate(criterion=self._deviance(white)[0], noise=white), second]
        blurred = second.noise.white > 0.25  # the white noise may stand in for a lag, or hide one
        if blurred or abs(partials[1]) ** 2 * self.seen < 16:
            found.append(self._optimised(first_start))
        if blurred:
            found.append(self._optimised(Noise(partials=np.r_[partials, 0], white=second.noise.white)))
        if len(longer := self._burg(second.noise)) > 2:
            found.append(self._optimised(Noise(partials=longer, white=np.asarray(0.04))))
        best = min(found, key=lambda estimate: estimate.criterion)
        return best.noise if stationary else self._with_unit_root(best).noise

    def _deviance(self, noise: Noise) -> np.ndarray:
        """(K,), with the noise level and the fixed effects eliminated."""
        try:
            smoother = Smoother(noise, self.weights)
            whitened = smoother.whiten(self.rows)
            lower = np.linalg.cholesky(whitened @ whitened.swapaxes(1, 2))
        except np.linalg.LinAlgError:  # far worse than any model that can be computed, yet finite for the optimiser
            return np.full(np.size(noise.white), 1e3 * self.count)
        logs = 2 * np.log(lower.diagonal(0, 1, 2))
        errors = (np.linalg.inv(lower)[:, -1:] @ whitened)[:, 0]
        level = logs[:, -1] + self.stretches.log_level(smoother.energy(errors))
        return smoother.log_determinant + logs[:, :-1].sum(1) + (self.count - len(self.rows) + 1) * level

    def _noise(self, point: np.ndarray) -> Noise:
        coordinates = np.ascontiguousarray(point[..., 1:]).view(self.rows.dtype)
        size = np.abs(coordinates).clip(1e-300)
        partials = coordinates * (np.sin(size).clip(max=_UNIT_ROOT) / size)
        return Noise(partials=partials, white=_LEAST_WHITE + np.sinh(point[..., 0]) ** 2)

    def _point(self, noise: Noise) -> np.ndarray:
        size = np.abs(noise.partials).clip(1e-300)
        coordinates = noise.partials * (np.arcsin(size) / size)
        return np.r_[np.arcsinh(np.sqrt(max(noise.white - _LEAST_WHITE, 0.01))), coordinates.view(float)]

    def _from_starts(self) -> tuple[_Estimate, Noise]:
        """The optimum of order 2 from the best of the starts, and the best start of order 1."""
        partials = _STARTS[:, 1:]
        if self.complex:  # the starts peak at frequency zero: turn them to the residual's mean frequency
            errors = self._errors(white_noise(self.rows.dtype)) * (self.weights > 0)
            partials = partials * np.exp(1j * np.angle(np.vdot(errors[:-1], errors[1:])) * np.arange(1, 3))
        white = np.sinh(_STARTS[:, 0]) ** 2
        deviance = self._deviance(Noise(partials=partials, white=white))
        best, short = deviance.argmin(), np.where(_STARTS[:, 2] == 0, deviance, np.inf).argmin()
        second = self._optimised(Noise(partials=partials[best], white=white[best]))
        return second, Noise(partials=partials[short, :1], white=white[short])

    def _errors(self, noise: Noise) -> np.ndarray:
        """The residual less the fixed effects, as this noise estimates them."""
        whitened = Smoother(noise, self.weights).whiten(self.rows)[0]
        return self.rows[-1] - np.linalg.lstsq(whitened[:-1].T, whitened[-1], rcond=None)[0] @ self.rows[:-1]

    def _burg(self, noise: Noise) -> np.ndarray:
        """Burg's partial autocorrelations up to the order of lowest BIC, with the gaps filled under `noise`."""
        errors = self._errors(noise)
        forward = backward = np.where(
            self.weights > 0, errors, Smoother(noise, self.weights).smooth(errors[None])[0, 0]
        )
        partials = np.zeros(min(_MOST_LAGS, self.seen // _SAMPLES_PER_LAG), errors.dtype)
        for lag in range(len(partials)):
            forward, backward = forward[1:], backward[:-1]
            power = np.vdot(forward, forward) + np.vdot(backward, backward)
            partials[lag] = partial = 2 * _UNIT_ROOT * np.vdot(backward, forward) / (power + 1e-300)
            forward, backward = forward - partial * backward, backward - partial.conj() * forward
        criteria = np.cumsum(self.seen * np.log1p(-(np.abs(partials) ** 2)) + math.log(self.count))
        return partials[: criteria.argmin() + 1]

    def _with_unit_root(self, estimate: _Estimate) -> _Estimate:
        noise = estimate.noise
        if not len(noise.partials) or noise.partials[0].real < _PERSISTENT:
            return estimate
        return min(estimate, self._optimised(noise, integrated=True), key=lambda found: found.criterion)

    def _optimised(self, start: Noise, integrated: bool = False) -> _Estimate:
        """L-BFGS on differences, which one stacked factorisation gives for all the coordinates at once."""
        from scipy.optimize import minimize  # slow to import, and most programs never need it

        origin = self._point(start)
        free = np.ones(len(origin), bool)
        if integrated:
            free[1 : 2 + self.complex] = False
            origin[~free] = [math.pi / 2, 0][: 1 + self.complex]
        axes = np.eye(len(origin))[free]
        unit = self.count**-0.5  # about one standard error
        probes = _DIFFERENCE_STEP * np.vstack([np.zeros(len(origin)), axes])
        offsets: list[float] = []

        def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
            deviance = self._deviance(self._noise(origin + unit * move @ axes + probes))
            if not offsets:  # the optimiser's tolerance is relative, so the objective starts from a known size
                offsets.append(deviance[0] - 1e6)
            return deviance[0] - offsets[0], (deviance[1:] - deviance[0]) * unit / _DIFFERENCE_STEP

        limits = np.r_[_ALL_WHITE, np.full(len(origin) - 1, math.asin(_UNIT_ROOT) - _DIFFERENCE_STEP)]
        bounds = np.stack([-limits - origin, limits - origin], 1)[free] / unit
        options = {"ftol": _NEGLIGIBLE_FALL / 1e6, "gtol": 0.02, "maxiter": _MOST_ITERATIONS}
        found = minimize(objective, np.zeros(len(axes)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        noise = self._noise(origin + unit * found.x @ axes)
        return _Estimate(criterion=found.fun + offsets[0] + noise_penalty(noise, self.count), noise=noise)
