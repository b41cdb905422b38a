"""Which errors a record is fitted by: those of a simulation or of a prediction, with or without its outliers."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from torchlr.series.systems.dead_time import likely_delays
from torchlr.series.systems.prediction_error import Fit, Record, evaluate, poles_with_errors, spectral_radius, within
from torchlr.series.systems.search import MOST_STATES, best_fit, criterion, polished
from torchlr.series.systems.starts import interpolated, long_arx, past, regression

_MILD_GROWTH = 2  # the logarithm of the growth over the record that a simulation may have
_PRICE_OF_STABILITY = 2  # in squared error; a pole that is truly unstable costs far more to reflect
_INPUT_LAGS, _OUTPUT_LAGS = 30, 4  # in the test for feedback
_OUTLIER = 4.5  # robust standard deviations: Gaussian noise passes it once in 150,000 samples
_NEGLIGIBLE = 1e-4  # of an input's size
_MOST_ROUNDS = 8
_FEW_STATES = 8  # enough to tell gross errors from a response, or to show an unstable pole
_WELL_SIMULATED = 0.01  # of an output's power: no stable system leaves so little of an unstable one's


def fit_squares(record: Record, order: int | None, most: int = MOST_STATES) -> tuple[Record, Fit]:
    """The output-error fit; or the prediction-error fit, where feedback biases that or instability rules it out."""
    feedback, delays = _has_feedback(record), likely_delays(record)
    predictive = replace(record, innovations=True, direct=not feedback)
    if feedback:
        fit = best_fit(predictive, delays, order, most)
        simulated = _output_error(record, delays, order, fit.predictor.order)
    else:
        simulated = _output_error(record, delays, order, most)
        suffices = spectral_radius(simulated[1].predictor.A) < 1 and simulated[1].variances.max() < _WELL_SIMULATED
        if suffices or spectral_radius(long_arx(predictive, delays).predictor.A) < 1:
            return simulated
        fit = best_fit(predictive, delays, order, min(most, _FEW_STATES))
        poles, errors = poles_with_errors(predictive, fit)
        if not (np.abs(poles) - 3 * errors > 1).any():
            return simulated
    return min(simulated, (predictive, fit), key=lambda found: criterion(*found))


def _output_error(record: Record, delays: np.ndarray, order: int | None, most: int) -> tuple[Record, Fit]:
    """Fast growth that the initial state cancels could fit any bounded record, so only mild growth is allowed."""
    free = replace(record, largest=np.exp(_MILD_GROWTH / record.y.shape[1]))
    fit = best_fit(free, delays, order, most)
    reflected = within(fit.predictor.F, 1.0, reflect=True)
    stable = replace(record, largest=1 - 1e-6)
    if reflected is not fit.predictor.F and (candidate := evaluate(stable, replace(fit.predictor, F=reflected))):
        candidate = polished(stable, candidate)
        if (candidate.variances <= _PRICE_OF_STABILITY * fit.variances).all():
            return stable, candidate
    return free, fit


def _has_feedback(record: Record) -> bool:
    """Whether y helps the past of u to predict u (Granger's test), by the Bayesian information criterion.

    The errors are absolute, since the few large steps of a set point would hide a controller's work in squared ones.
    A direct term also ties the present y to u, but helps as much in squared errors, so that much does not count.
    """
    u, y = record.u, interpolated(record.y)
    lags = min(_INPUT_LAGS, u.shape[1] // (6 * len(u)))
    if lags < _OUTPUT_LAGS:
        return False
    regressors = np.r_[np.ones_like(u[:1]), past(u, lags), past(y, _OUTPUT_LAGS), y][:, lags:]
    nested = regressors[: 1 + lags * len(u)], regressors[: -len(y)], regressors
    gains = []
    for now in u[:, lags:]:
        from_past, from_present = -np.diff(np.log([_least_absolute_error(x, now) for x in nested]))
        direct = -np.diff(np.log([np.std(now - regression(x, now) @ x) + _NEGLIGIBLE for x in nested[1:]]))[0]
        gains.append(2 * (len(now) - len(regressors)) * (from_past + max(from_present - 2 * direct, 0)))
    return bool(max(gains) > (len(regressors) - len(nested[0])) * np.log(max(u.shape[1], 1000)))


def _least_absolute_error(regressors: np.ndarray, target: np.ndarray) -> float:
    """By reweighted least squares. Errors far below the target's size count as none."""
    errors = np.ones_like(target)
    for _ in range(_MOST_ROUNDS):
        weights = errors**-0.5
        errors = np.abs(target - regression(regressors * weights, target * weights) @ regressors) + _NEGLIGIBLE
    return float(errors.mean())


def fit_robust(record: Record, order: int | None) -> tuple[Record, Fit]:
    """The fit that minimises the squared errors, each capped at that of an outlier. Its record has gaps for those.

    A gross error ruins any first fit, so the samples that stand out of their neighbours, and those that stand out of
    the whole record, are first left out. They come back if the fit without them predicts them.
    """
    y = interpolated(record.y)
    spikes = _stand_out(record.y - ndimage.median_filter(y, (1, 5), mode="mirror"), np.diff(y), record.floor)
    extremes = spikes | (np.isnan(without_extremes(record.y)) & ~np.isnan(record.y))
    starts = {suspects.tobytes(): suspects for suspects in (np.zeros_like(spikes), spikes, extremes)}
    likely = [suspects for suspects in starts.values() if _is_minority(record, suspects)]
    if len(likely) > 1:
        screened = (_without_outliers(record, None, _FEW_STATES, suspects, 2) for suspects in likely)
        likely = [np.isnan(min(screened, key=lambda found: found[0])[1].y) & ~np.isnan(record.y)]
    return _without_outliers(record, order, MOST_STATES, likely[0], _MOST_ROUNDS)[1:]


def without_extremes(y: np.ndarray) -> np.ndarray:
    """Outputs with gaps where they stand out of their whole record, unless they are flat everywhere else."""
    centred = y - np.nanmedian(y, 1, keepdims=True)
    varies = np.nanmedian(np.abs(centred), 1, keepdims=True) > 0
    return np.where(_stand_out(centred, centred, 0) & varies, np.nan, y)


def _is_minority(record: Record, outliers: np.ndarray) -> bool:
    return bool((2 * outliers.sum(1) < np.isfinite(record.y).sum(1)).all())


def _without_outliers(
    whole: Record, order: int | None, most: int, outliers: np.ndarray, rounds: int
) -> tuple[float, Record, Fit]:
    """Fit and mark the outliers in turn. The first of the results is the criterion under the capped loss."""
    for _ in range(rounds):
        record, fit = fit_squares(replace(whole, y=np.where(outliers, np.nan, whole.y)), order, most)
        errors = errors_of(whole, fit)
        left_out, outliers = outliers, _stand_out(errors, errors, whole.floor)
        if record.innovations:  # an outlier also spoils the next predictions, so only the first of a run is new
            outliers[:, 1:] &= left_out[:, 1:] | ~(outliers & ~left_out)[:, :-1].any(0)
        if (outliers == left_out).all() or not _is_minority(whole, outliers):
            break
    price = left_out.sum(1) @ (np.log(fit.variances) + _OUTLIER**2 - 1)
    return criterion(record, fit) + price, record, fit


def errors_of(record: Record, fit: Fit) -> np.ndarray:
    """The errors on the record's own time axis; NaN where it has a gap or the fit no prediction."""
    delays, errors = fit.predictor.delays, np.full_like(record.y, np.nan)
    aligned = record.aligned(delays)[1] - (fit.y - fit.errors)
    for k, start in enumerate(record.first_sample(delays) + delays[len(record.u) :]):
        errors[k, start:] = aligned[k, : errors.shape[1] - start]
    return errors


def _stand_out(values: np.ndarray, typical: np.ndarray, floor: float) -> np.ndarray:
    """Which values are outliers beside the median size of each row of `typical`."""
    variances = (1.4826 * np.nanmedian(np.abs(typical), 1, keepdims=True)) ** 2
    return np.square(values) > _OUTLIER**2 * (variances + floor)


def gross_errors(record: Record, fit: Fit) -> np.ndarray:
    """The outliers of each output in which they hold most of the squared error, and so decide the fit."""
    errors = errors_of(record, fit)
    outliers = _stand_out(errors, errors, record.floor)
    squares = np.nan_to_num(errors) ** 2
    return outliers & (2 * (squares * outliers).sum(1, keepdims=True) > squares.sum(1, keepdims=True))
