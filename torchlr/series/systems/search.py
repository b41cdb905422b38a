"""The best fit at each order and dead time, and the choice among them."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from torchlr.series.systems.dead_time import longest_delay
from torchlr.series.systems.prediction_error import Fit, Predictor, Record, evaluate, refine
from torchlr.series.systems.starts import Balanced, long_arx, with_new_modes

MOST_STATES = 24  # where order="auto" stops: real records go on paying for poles that only fit their disturbances
_LOOK_AHEAD = 4  # states past the best order so far: close modes only pay together
_NOISE_GAIN = 8  # in deviance, for each channel: two states that gain less have found only noise, and end the search
_MOST_COLOUR = 3  # errors that are smoother than this are mostly a response that the fit still lacks
_TRIAL_STEPS, _SEARCH_STEPS, _LAST_STEPS = 3, 20, 300
_SEARCH_TOLERANCE, _LAST_TOLERANCE = 0.3, 1e-3  # in deviance, where 1 is a move of one standard error
_PRICE_OF_DEAD_TIME = 2  # in squared error, at a stated order: A is that size unless it plainly cannot fit


def criterion(record: Record, fit: Fit) -> float:
    """The Bayesian information criterion, with a penalty that has no limit as the parameters approach the samples.

    Coloured errors hold fewer independent samples, and let each parameter gain more by chance. So the penalty is
    raised by the ratio of their variance to that of their innovations.
    """
    predictor, count = fit.predictor, np.isfinite(record.y).sum()
    per_state = len(record.u) + len(record.y) * (1 + record.innovations) + 0.5 * (not record.at_rest)
    parameters = predictor.order * per_state + 2 * np.count_nonzero(predictor.delays)
    share = min((len(fit.design) + predictor.K.size * (1 + record.innovations)) / fit.seen.sum(), 1 - 1e-9)
    correlations = (fit.errors[:, 1:] * fit.errors[:, :-1]).mean(1) / fit.variances
    colour = 1 / max(1 - np.square(correlations).mean(), 1 / _MOST_COLOUR)
    return fit.deviance + parameters * np.log(max(count, 100)) * colour / (1 - share)


def best_fit(record: Record, delays: np.ndarray, order: int | None, most: int) -> Fit:
    """The fit of this order, unless a lower one is exact; or that of the order up to `most` which the data support.

    Its dead times are found from `delays`, or are zero. A predictor needs its outputs on time, so they have none.
    """
    delays = delays * ((np.arange(len(delays)) < len(record.u)) | (not record.innovations))
    if not (delays.any() and np.isfinite(record.aligned(delays)[1]).sum(1).min() > samples_needed(record, order or 1)):
        return polished(record, _search(record, 0 * delays, order, most))
    delayed = _search(record, delays, order, most)
    prompt = _search(record, 0 * delays, order, min(delayed.predictor.order + _LOOK_AHEAD, most))
    price = np.isfinite(record.y).sum() * np.log(_PRICE_OF_DEAD_TIME) if order and delayed.predictor.delays.any() else 0
    return polished(record, delayed if criterion(record, delayed) + price < criterion(record, prompt) else prompt)


def samples_needed(record: Record, order: int) -> int:
    """Of each output."""
    return order * (len(record.u) + 2) + len(record.u) + 1


def polished(record: Record, fit: Fit) -> Fit:
    return refine(record, fit, _LAST_STEPS, _LAST_TOLERANCE)


def _search(record: Record, delays: np.ndarray, order: int | None, most: int) -> Fit:
    """Go up the orders by adding modes, and down again by dropping states. Dead times that start at zero stay so."""
    arx = long_arx(record, delays)
    empty = evaluate(record, arx.truncated(record, 0))
    assert empty is not None
    fits, fewest = [empty], empty.seen.sum(1).min()
    pairs: list[Predictor] = []

    def settled(starts: Iterable[Predictor], variances: np.ndarray, *candidates: Fit) -> Fit | None:
        trials = [fit for start in starts if (fit := _trial(record, start, variances))]
        best = min([*trials, *candidates], key=lambda fit: criterion(record, fit), default=None)
        if best is None or any(best is candidate for candidate in candidates):
            return best
        best = refine(record, best, _SEARCH_STEPS, _SEARCH_TOLERANCE)
        return _with_best_delays(record, best) if delays.any() else best

    def is_exact(fit: Fit) -> bool:
        return bool((fit.variances < 2 * record.floor).all())

    def preferred() -> int:
        exact = [n for n, fit in enumerate(fits) if is_exact(fit)]
        if exact and (order is None or exact[0] <= order):
            return exact[0]
        return min(order, len(fits) - 1) if order else int(np.argmin([criterion(record, fit) for fit in fits]))

    while not is_exact(fits[-1]) and samples_needed(record, n := len(fits)) <= fewest:
        if n > (order + _LOOK_AHEAD // 2 if order else min(preferred() + _LOOK_AHEAD, most)):
            break
        if n > (order or 2) and fits[-3:][0].deviance - fits[-1].deviance < _NOISE_GAIN * (
            len(record.u) + len(record.y)
        ):
            break
        single, pair = with_new_modes(record, fits[-1])
        from_arx = [arx.truncated(record, n)] if n <= arx.predictor.order else []
        if (fit := settled([single, *pairs, *from_arx], fits[-1].variances)) is None:
            break
        fits, pairs = [*fits, fit], [pair]

    for n in range(len(fits) - 2, 0, -1):
        if n >= preferred() - 2:
            larger = (Balanced.of(fit.predictor, fit.states()) for fit in fits[n + 1 : n + 3])
            fits[n] = settled([fit.truncated(record, n) for fit in larger], fits[n].variances, fits[n]) or fits[n]
    return fits[preferred()]


def _trial(record: Record, start: Predictor, variances: np.ndarray) -> Fit | None:
    fit = evaluate(record, start, variances)
    return fit and refine(record, fit, _TRIAL_STEPS, _SEARCH_TOLERANCE)


def _with_best_delays(record: Record, fit: Fit) -> Fit:
    """Move each dead time in turn for as long as that helps, in steps that double."""
    start = fit
    for k in range(len(record.u) + len(record.y) * (len(record.y) > 1 and not record.innovations)):
        for direction in (-1, 1):
            step, before = 1, fit
            while step:
                delays = fit.predictor.delays.copy()
                delays[k] += direction * step
                allowed = 0 <= delays[k] <= longest_delay(record)
                trial = _trial(record, replace(fit.predictor, delays=delays), fit.variances) if allowed else None
                if trial and criterion(record, trial) < criterion(record, fit):
                    fit, step = trial, 2 * step
                else:
                    step = int(step > 1)
            if fit is not before:
                break
    return fit if fit is start else refine(record, fit, _SEARCH_STEPS, _SEARCH_TOLERANCE)
