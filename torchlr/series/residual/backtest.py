"""Forecasts of a record's own end, by its models and by the naive methods that they must not lose to.

A likelihood rewards predictions one step ahead. It does not show that a mode rests on the last few samples and then
runs away, or that a trend has ended.
"""

from dataclasses import replace

import numpy as np

from torchlr.series.residual.estimation import random_walk, seasonal_walk, white_noise
from torchlr.series.residual.noise import Smoother
from torchlr.series.residual.prediction import Prediction
from torchlr.series.residual.regression import Regression
from torchlr.series.residual.selection import likely_periods, line_in_wandering

_MUCH_WORSE = 1.5  # times the root mean square error of the best naive method
_LONGEST_HORIZON = 100  # samples; in a shorter record, a tenth of it


def backtest(fit: Regression) -> float:
    """The mean squared error of forecasts from three origins near the end, with the terms fitted up to each."""
    weights, seen = fit.smoother.weights, np.flatnonzero(fit.smoother.weights)
    horizon, errors = np.clip(len(seen) // 10, 1, _LONGEST_HORIZON), []
    for held in {horizon, 3 * horizon // 2, 2 * horizon}:
        origin, targets = seen[-held - 1] + 1, seen[-held:][:horizon]
        terms = replace(fit.terms, shifts=tuple(shift for shift in fit.terms.shifts if shift < origin))
        known = np.arange(len(weights)) < origin
        earlier = Regression.of(terms, Smoother(fit.smoother.noise, weights * known), fit.values * known)
        with np.errstate(all="ignore"):  # a mode that runs away may overflow
            misses = Prediction(earlier, 0).mean[targets] - fit.values[targets]
            errors.append(np.average(np.abs(misses) ** 2, weights=weights[targets]))
    return float(np.nan_to_num(np.mean(errors), nan=np.inf))


class Naive:
    """The best of the last value, the mean and the last season, for the series of `fit`.

    Attributes:
        fit: that method, as a model.
        error: its `backtest`.
    """

    def __init__(self, fit: Regression) -> None:
        line, dtype = line_in_wandering(fit), fit.values.dtype
        level, seasons = line.with_terms(slope=False), [seasonal_walk(dtype, one) for one in likely_periods(line)]
        methods = [level.under(noise) for noise in (random_walk(dtype), white_noise(dtype), *seasons)]
        errors = np.round([backtest(one) for one in methods], 12)  # so that rounding does not break a tie
        self.fit, self.error = methods[errors.argmin()], errors.min()
        self._step_variance = min(one.step_variance for one in methods)

    def merit(self, fit: Regression) -> float:
        """The inverse of a model's error in the backtest, or zero if that is much worse than this method's."""
        # A quiet end, such as a run of zeros, must not make an error of the usual size look bad.
        usual = min(self._step_variance, fit.step_variance) + 1e-12
        error = max(backtest(fit), usual)
        return 1 / error if error <= max(_MUCH_WORSE**2 * self.error, usual) else 0.0
