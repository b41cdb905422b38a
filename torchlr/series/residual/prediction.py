"""The mean and variance of a series at every sample, seen or not, under its whole model."""

import numpy as np

from torchlr.series.residual.estimation import Stretches
from torchlr.series.residual.noise import Smoother
from torchlr.series.residual.regression import Regression, triangle

# A stretch's own noise level is drawn toward the record's by this many samples' worth.
_PRIOR_SAMPLES = 10


class Prediction:
    """The best linear unbiased prediction on the record and the `steps` samples after it.

    The modes are linearised in their frequencies and growth rates, so that the errors of those count too.
    """

    def __init__(self, fit: Regression, steps: int) -> None:
        self.fit, values = fit, np.pad(fit.values, (0, steps))
        self.smoother = smoother = Smoother(fit.smoother.noise, np.pad(fit.smoother.weights, (0, steps)))
        with np.errstate(over="ignore", invalid="ignore"):  # a growing mode may overflow, and the caller warns of it
            design = fit.linearised(len(values))
            known = np.where(smoother.weights > 0, design, 0)
            factor = triangle(smoother.whiten(np.vstack([known, values]))[0].T)
            # The part of each term that the smoother does not carry over, in coordinates with unit errors.
            self._effects = np.linalg.inv(factor[:-1, :-1]).T @ (design - smoother.smooth(known)[0])
            self.mean = smoother.smooth(values[None])[0, 0] + factor[:-1, -1] @ self._effects

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        """The gradient of the values, from that of the mean."""
        through_terms = (self._effects.conj() @ gradient).real @ self._effects
        total = self.smoother.precision[0] * (
            self.smoother.covariance_times(gradient[None, None])[0, 0] + through_terms
        )
        return total[: len(self.fit.values)]

    def unit_variance(self) -> np.ndarray:
        """That of each real part of the mean's error, for innovations of unit variance."""
        return self.smoother.variance() + np.square(np.abs(self._effects)).sum(0) / self.smoother.parts

    def scores(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(count, N): joint draws of the errors of new samples, each real part in units of its deviation."""
        errors = self.smoother.draws(count, rng) + rng.standard_normal((count, len(self._effects))) @ self._effects
        return errors / np.sqrt(self.unit_variance() + self.smoother.noise.white)

    def variance(self) -> np.ndarray:
        """That of each real part of a new sample's error, at the noise level of its stretch of the record."""
        fit, smoother = self.fit, self.smoother
        unit = self.unit_variance() + smoother.noise.white
        # The level is taken to go on shifting as often and as far as it has.
        shifts = fit.coefficients[smoother.parts * (1 + fit.terms.slope) : fit.terms.trend_size]
        of_shifts = shifts @ shifts / smoother.count * (np.arange(1, len(unit) + 1) - len(fit.values)).clip(0)
        return fit.variance * unit * local_levels(fit.energy()[0], fit.smoother.weights, len(unit)) + of_shifts


def local_levels(energy: np.ndarray, weights: np.ndarray, size: int) -> np.ndarray:
    """(size,) the noise variance about each sample, relative to the mean. A calm end is not trusted to last."""
    stretches = Stretches(weights)
    own = stretches.shares * np.count_nonzero(weights)
    levels = (own * stretches.levels(energy[None])[0] + _PRIOR_SAMPLES) / (own + _PRIOR_SAMPLES)
    return np.repeat(np.r_[levels, max(levels[-1], 1)], np.diff(np.r_[stretches.starts, len(weights), size]))
