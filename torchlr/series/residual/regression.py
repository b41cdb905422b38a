"""Modes and a trend, fitted under correlated noise by generalised least squares.

Coefficients are real, for complex series too, so that a mode can move in frequency while it stays undamped.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from torchlr.series.residual.estimation import white_noise
from torchlr.series.residual.noise import Noise, Smoother

INTERMITTENT_SHARE = 0.4
"""A series is intermittent if over this share of its samples lie on its floor."""

# Relative to each column's norm. It keeps the triangle invertible where two terms coincide.
_RIDGE = 1e-12
# Where each column keeps this share of its power beside those before it, the far cheaper normal equations will do.
_SAFE_PIVOT = 1e-7
# Gauss-Newton starts near the optimum. It stops when a step would gain under a tenth of one sample's variance.
_MOST_STEPS, _NEGLIGIBLE_GAIN = 8, 0.1


@dataclass(frozen=True, kw_only=True)
class Terms:
    """A constant, perhaps a slope, level shifts, and modes exp(exponent t), on a record of `length` samples.

    Attributes:
        exponents: (k,) complex. A real series keeps one of each conjugate pair.
        damped: (k,) whether the real part is a parameter; otherwise it is zero.
        shifts: the first sample of each new level.
    """

    exponents: np.ndarray
    damped: np.ndarray
    slope: bool
    real: bool
    length: int
    shifts: tuple[int, ...] = ()

    @classmethod
    def of_modes(cls, exponents: np.ndarray, samples: np.ndarray) -> "Terms":
        """A constant and the modes of a fit to these samples, whose `exponents` include the conjugates."""
        real = not np.iscomplexobj(samples)
        if real:
            exponents = exponents[(exponents.imag >= 0) | (exponents.imag == -math.pi)]
            exponents = exponents.real + 1j * np.abs(exponents.imag)
        return cls(
            exponents=exponents, damped=np.ones(len(exponents), bool), slope=False, real=real, length=len(samples)
        )

    @property
    def oscillating(self) -> np.ndarray:
        """(k,) whether a mode has a frequency and a phase to fit."""
        return (self.exponents.imag % math.pi != 0) | (not self.real)

    @property
    def cycles(self) -> np.ndarray:
        """(k,) the periods of each mode in the record."""
        return np.abs(self.exponents.imag) * self.length / (2 * math.pi)

    @property
    def trend_size(self) -> int:
        """The number of coefficients before those of the modes."""
        return (1 + self.slope + len(self.shifts)) * (2 - self.real)

    def only(self, kept: np.ndarray) -> "Terms":
        """The trend and these modes."""
        return replace(self, exponents=self.exponents[kept], damped=self.damped[kept])

    def trend(self, size: int) -> np.ndarray:
        """The rows of the design for the constant, the slope and the shifts, on `size` samples."""
        times = np.arange(size)
        powers = (times * 2 / (self.length - 1) - 1) ** np.arange(1 + self.slope)[:, None]
        rows = np.vstack([powers, *(times >= shift for shift in self.shifts)])
        return rows if self.real else np.stack([rows, 1j * rows], 1).reshape(-1, size)

    def design(self, size: int) -> np.ndarray:
        """(c, size): the trend, each mode in phase, and each oscillating one in quadrature."""
        waves = np.exp(self.exponents[:, None] * self._times(size))
        return np.vstack([self.trend(size), self._observed(waves), self._observed(1j * waves[self.oscillating])])

    def columns(self) -> tuple[np.ndarray, np.ndarray]:
        """Where each mode's two coefficients stand; the same place twice for a mode that has one."""
        first = self.trend_size + np.arange(len(self.exponents))
        return first, np.where(self.oscillating, self.trend_size + len(first) - 1 + self.oscillating.cumsum(), first)

    def amplitudes(self, coefficients: np.ndarray) -> np.ndarray:
        """(k,) each mode's complex value at the first sample, or at the last if it grows."""
        first, second = self.columns()
        return coefficients[first] + 1j * coefficients[second] * self.oscillating

    def derivatives(self, coefficients: np.ndarray, size: int) -> np.ndarray:
        """The rows by which the fit moves with each free frequency, then with each free growth rate."""
        times = self._times(size)
        ramps = self.amplitudes(coefficients)[:, None] * times * np.exp(self.exponents[:, None] * times)
        return self._observed(np.vstack([1j * ramps[self.oscillating], ramps[self.damped]]))

    def moved(self, step: np.ndarray) -> "Terms":
        """The terms after a step along `derivatives`, cut to each mode's line width, where linearity ends."""
        change, turns = np.zeros_like(self.exponents), self.oscillating
        change[turns] += 1j * step[: turns.sum()]
        change[self.damped] += step[turns.sum() :]
        width = 2 / self.length + np.abs(self.exponents.real) / 2
        exponents = self.exponents + change / np.maximum(1, np.abs(change) / width)
        if self.real:
            exponents.imag[turns] = exponents.imag[turns].clip(1e-9, math.pi - 1e-9)
        return replace(self, exponents=exponents)

    def _times(self, size: int) -> np.ndarray:
        return np.arange(size) - (self.exponents.real > 0)[:, None] * (self.length - 1)

    def _observed(self, rows: np.ndarray) -> np.ndarray:
        return rows.real if self.real else rows


def triangle(columns: np.ndarray) -> np.ndarray:
    """The invertible R factor of a tall matrix."""
    gram = columns.conj().T @ columns
    with suppress(np.linalg.LinAlgError):
        factor = np.linalg.cholesky(gram).conj().T
        if (factor.diagonal().real ** 2 > _SAFE_PIVOT * gram.diagonal().real).all():
            return factor
    upper: Any = np.linalg.qr(columns, mode="r")
    ridge = np.diag(_RIDGE * np.linalg.norm(upper, axis=0) + 1e-100)
    return np.linalg.qr(np.vstack([upper, ridge]))[1]


@dataclass(frozen=True, kw_only=True)
class Regression:
    """The fit of fixed `terms` to `values` (N,), which are zero in the gaps.

    Attributes:
        factor: the R factor of the whitened design beside the whitened values.
    """

    terms: Terms
    smoother: Smoother
    values: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(cls, terms: Terms, smoother: Smoother, values: np.ndarray) -> "Regression":
        """Fit the coefficients."""
        factor = triangle(smoother.whiten(np.vstack([terms.design(len(values)), values]))[0].T)
        return cls(terms=terms, smoother=smoother, values=values, factor=factor)

    @classmethod
    def in_white_noise(cls, terms: Terms, values: np.ndarray, weights: np.ndarray) -> "Regression":
        """Fit the coefficients by weighted least squares."""
        return cls.of(terms, Smoother(white_noise(values.dtype), weights), values)

    @cached_property
    def _root(self) -> np.ndarray:
        """A square root of the coefficients' covariance, for unit noise."""
        return np.linalg.inv(self.factor[:-1, :-1])

    @cached_property
    def coefficients(self) -> np.ndarray:
        """(c,), in the order of the design's rows."""
        return np.linalg.solve(self.factor[:-1, :-1], self.factor[:-1, -1])

    @property
    def squares(self) -> float:
        """The sum of the squared whitened errors."""
        return self.factor[-1, -1] ** 2

    @property
    def parameters(self) -> int:
        """The coefficients, frequencies and growth rates that are fitted."""
        return len(self.coefficients) + self.terms.oscillating.sum() + self.terms.damped.sum()

    @property
    def variance(self) -> float:
        """That of each real part of the noise's innovations."""
        return self.squares / max(self.smoother.count - self.parameters, 1)

    @cached_property
    def intermittent(self) -> bool:
        """Whether many of the values equal the lowest, as the zeros among sporadic counts do."""
        seen = self.values[self.smoother.weights > 0].real
        return bool(np.mean(seen == seen.min()) > INTERMITTENT_SHARE)

    @property
    def step_variance(self) -> float:
        """About that of the error of a forecast one step ahead."""
        return float(self.variance * (1 + self.smoother.noise.white) * self.smoother.parts)

    def errors(self, *, with_trend: bool = False) -> np.ndarray:
        """(N,) the values less the fit, or less the modes alone."""
        first = self.terms.trend_size * with_trend
        return self.values - self.coefficients[first:] @ self.terms.design(len(self.values))[first:]

    def energy(self) -> np.ndarray:
        """(1, N) the squared whitened error at each sample."""
        return self.smoother.energy(self.smoother.whiten(self.errors()[None])[0])

    def weighted_errors(self) -> np.ndarray:
        """(N,) the inverse covariance times the errors, which is zero in the gaps."""
        errors = self.errors()
        return self.smoother.precision[0] * (errors - self.smoother.smooth(errors[None])[0, 0])

    def periodogram(self, size: int) -> np.ndarray:
        """That of the whitened errors, at the frequencies of an FFT of this size. Its mean is about 1."""
        power = np.abs(np.fft.fft(self.weighted_errors(), size)) ** 2 * self.smoother.noise.spectrum(size)[0]
        return power / self.squares

    def mode_gains(self) -> np.ndarray:
        """(k,) the rise in deviance if each mode were left out, with the other coefficients fitted again."""
        first, second = self.terms.columns()
        a, b, u, v = self.coefficients[first], self.coefficients[second], self._root[first], self._root[second]
        overlap = (u * v).sum(1) / (u * u).sum(1)
        across = np.square(v - overlap[:, None] * u).sum(1)
        rise = a**2 / (u * u).sum(1) + self.terms.oscillating * (b - overlap * a) ** 2 / (across + 1e-300)
        return self.smoother.count * np.log1p(rise / self.squares)

    def under(self, noise: Noise) -> "Regression":
        """The same terms in other noise."""
        return Regression.of(self.terms, Smoother(noise, self.smoother.weights), self.values)

    def with_terms(self, **changes: Any) -> "Regression":
        """Other terms in the same noise."""
        return Regression.of(replace(self.terms, **changes), self.smoother, self.values)

    def without(self, mode: int) -> "Regression":
        """The fit with one mode fewer, at no cost that grows with N."""
        factor = triangle(np.delete(self.factor, [column[mode] for column in self.terms.columns()], 1))
        return replace(self, terms=self.terms.only(np.arange(len(self.terms.damped)) != mode), factor=factor)

    def linearised(self, size: int) -> np.ndarray:
        """The design, then its derivatives, on `size` samples."""
        return np.vstack([self.terms.design(size), self.terms.derivatives(self.coefficients, size)])

    @cached_property
    def _tangent(self) -> np.ndarray:
        """The R factor of the derivatives beside the values, with the coefficients eliminated."""
        rows, first = np.vstack([self.linearised(len(self.values)), self.values]), len(self.coefficients)
        return triangle(self.smoother.whiten(rows)[0].T)[first:, first:]

    def damping_scores(self) -> np.ndarray:
        """(k,) each free growth rate's squared size in standard errors."""
        terms, scores = self.terms, np.zeros(len(self.terms.damped))
        root = np.linalg.inv(self._tangent[:-1, :-1])[terms.oscillating.sum() :]
        rates = terms.exponents.real[terms.damped] + root @ self._tangent[:-1, -1]
        scores[terms.damped] = rates**2 / np.square(root).sum(1) / self.variance
        return scores

    def refitted(self) -> "Regression":
        """The fit after Gauss-Newton steps on the frequencies and growth rates."""
        fit = self
        for _ in range(_MOST_STEPS if self.parameters > len(self.coefficients) else 0):
            target = fit._tangent[:-1, -1]
            if target @ target < _NEGLIGIBLE_GAIN * fit.variance:
                break
            step = np.linalg.solve(fit._tangent[:-1, :-1], target)
            trials = (Regression.of(fit.terms.moved(share * step), fit.smoother, fit.values) for share in (1, 0.3))
            better = next((trial for trial in trials if trial.squares < fit.squares), None)
            if better is None:
                break
            fit = better
        return fit
