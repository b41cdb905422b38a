"""Which scale, modes, trend and noise describe one series best: a stepwise search under one criterion.

The criterion is the deviance plus a price for each parameter. From a few starts, the search tries one change at a time
and keeps those that lower it. Models that the data can hardly tell apart may forecast very differently, so the best of
all that were tried are averaged.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from torchlr.series.residual.estimation import Budget, NoiseLikelihood, Stretches, random_walk, white_noise
from torchlr.series.residual.noise import UNIT_ROOT, Noise, Smoother
from torchlr.series.residual.regression import Regression, Terms

SLOW_CYCLES = 2
"""A mode with fewer periods in the record may be no more than a bend in the trend."""
LONG_RECORD = 1 << 15
"""Beyond this length slow modes cannot hide a series' wandering, and least squares finds the poles as well as any
method, so only the noise is searched for."""

_SEARCHED = 2  # what a frequency or a place pays for, as the best of N
_SLOW_PARAMETERS = 3  # what a slow mode pays for besides its own parameters: a few of them can follow any wandering
_SPIKE = 1.0  # a mode that decays or grows at this rate for each sample shows in only two or three
_HARMONICS, _HARMONIC_TOLERANCE = np.arange(2, 9), 0.3  # multiples of a frequency, to so many periods in the record
_LONGEST_SEASON = 400  # samples; the cost of a likelihood grows with its square
_SEASON_MEMORY = 0.7  # the weight of each further multiple of a period, in the test for a season
_HOPELESS = 30.0  # a start that trails by this much after its first changes does not catch up
_MODE_FITS = 50  # what a change of the modes costs, in numbers for each entry of their design
_ROUNDS, _MOST_ADDITIONS = 3, 8  # of all the changes, and of modes or shifts in one change
# Models are averaged with odds exp(-difference / 8). Were one of them true the 8 would be 2, but none is.
_TEMPERATURE, _MOST_AVERAGED = 8.0, 12


def price(fit: Regression) -> float:
    """BIC's price of one parameter. Twice that in an intermittent series, whose few events chance can fit."""
    return math.log(fit.smoother.count) * (1 + fit.intermittent)


def criterion(fit: Regression) -> float:
    """The deviance, with the constant integrated out so that integrated noise has one, plus the parameters' price."""
    smoother, terms = fit.smoother, fit.terms
    count, constant = smoother.count, fit.factor.diagonal()[: smoother.parts]
    # A run of zeros would pass for a stretch without noise.
    level = math.log(fit.squares) + Stretches(smoother.weights, even=fit.intermittent).log_level(fit.energy())[0]
    deviance = smoother.log_determinant[0] + (count - len(constant)) * level + np.log(constant**2).sum()
    of_trend = smoother.parts * (terms.slope + len(terms.shifts)) + (1 + _SEARCHED) * len(terms.shifts)
    # The noise's coefficients are fewer than it could use, so they pay Hannan and Quinn's lower price.
    noise = smoother.noise.parameters
    each = price(fit) if fit.intermittent else 2 * math.log(math.log(count))
    penalty = price(fit) * (of_trend + _mode_parameters(terms).sum()) + each * noise
    # As in the corrected AIC, a parameter costs more as the parameters approach the samples in number.
    return deviance + penalty * (1 + 2 * (fit.parameters + noise) / count)


def _harmonics(terms: Terms) -> np.ndarray:
    """The angular frequencies that the oscillations make likely."""
    multiples = np.outer(terms.exponents.imag[terms.cycles > SLOW_CYCLES], _HARMONICS).ravel()
    return multiples[np.abs(multiples) < math.pi * (1 + 2 * _HARMONIC_TOLERANCE / terms.length)]


def _mode_parameters(terms: Terms) -> np.ndarray:
    """(k,) what each mode pays for: an amplitude, a phase, a damping, and a frequency unless it is a harmonic."""
    distances = np.abs(terms.exponents.imag[:, None] - _harmonics(terms)) * terms.length / (2 * math.pi)
    searched = ~(distances < _HARMONIC_TOLERANCE).any(1)
    return (
        1
        + terms.oscillating * (1 + _SEARCHED * searched)
        + terms.damped
        + _SLOW_PARAMETERS * (terms.cycles <= SLOW_CYCLES)
    )


@dataclass(frozen=True, eq=False)
class Candidate:
    """A model with its criterion."""

    fit: Regression
    score: float


def _likelihood(fit: Regression, budget: Budget) -> NoiseLikelihood:
    trend = fit.terms.trend(len(fit.values))
    return NoiseLikelihood(fit.errors(with_trend=True), trend, fit.smoother.weights, budget, even=fit.intermittent)


def _form(fit: Regression, noise: Noise) -> tuple:
    """What two models share if they differ only in their coefficients."""
    terms = fit.terms
    modes = sorted(zip(terms.cycles.round().tolist(), terms.damped.tolist(), strict=True))
    orders = len(noise.partials), noise.integrated, len(noise.moving_average), noise.period
    return *modes, terms.slope, terms.shifts, orders


Proposal = tuple[Regression, Noise]
"""Terms, and where the fit of their noise is to start."""


def _other_modes(fit: Regression, budget: Budget) -> Iterator[Proposal]:
    budget.spend(_MODE_FITS * fit.parameters * len(fit.values))
    changed = _extended(_pruned(fit))
    yield changed, changed.smoother.noise


def _other_seasons(fit: Regression, budget: Budget) -> Iterator[Proposal]:
    for period in () if fit.smoother.noise.period else likely_periods(fit):
        yield fit, _likelihood(fit, budget).start(period)


def _other_orders(fit: Regression, budget: Budget) -> Iterator[Proposal]:
    noise = fit.smoother.noise
    partials, dtype = noise.partials, fit.values.dtype
    if not noise.parameters:
        yield fit, _likelihood(fit, budget).start()
        return
    yield fit, white_noise(dtype)
    yield fit, replace(noise, partials=np.r_[partials, 0])
    if len(partials) > 1 or (len(partials) and noise.period):
        yield fit, replace(noise, partials=partials[:-1])
    yield fit, replace(noise, moving_average=np.full(1 - len(noise.moving_average), 0.1))


def _longer_memory(fit: Regression, budget: Budget) -> Iterator[Proposal]:
    noise = fit.smoother.noise
    if not noise.period and len((longer := _likelihood(fit, budget).burg(noise)).partials) > len(noise.partials) + 1:
        yield fit, longer


def _other_trends(fit: Regression, budget: Budget) -> Iterator[Proposal]:
    noise = fit.smoother.noise
    # A line would run through an intermittent series' floor.
    yield (sloped := fit.with_terms(slope=not (fit.terms.slope or fit.intermittent))), noise
    if len(noise.partials):
        other = replace(noise, partials=np.r_[0.9 if noise.integrated else UNIT_ROOT, noise.partials[1:]])
        yield fit, other
        yield sloped, other


def _other_shifts(fit: Regression, budget: Budget) -> Iterator[Proposal]:
    """Shifts at the peaks of the errors' cumulative sum, between seen neighbours. A level lasts two samples or more."""
    seen, shifted = np.flatnonzero(fit.smoother.weights), fit
    places = seen[2:-1][np.diff(seen)[1:-1] == 1]
    for _ in range(_MOST_ADDITIONS if len(places) else 0):
        free = (np.abs(places[:, None] - shifted.terms.shifts) > 1).all(1)
        place = int(places[(np.abs(shifted.weighted_errors().cumsum()[places - 1]) * free).argmax()])
        trial = shifted.with_terms(shifts=tuple(sorted({*shifted.terms.shifts, place})))
        if fit.smoother.count * math.log(shifted.squares / trial.squares) < 2 * price(fit):
            break
        shifted = trial
        if len(shifted.terms.shifts) == len(fit.terms.shifts) + 1:
            yield shifted, fit.smoother.noise
    yield shifted, fit.smoother.noise


def line_in_wandering(fit: Regression) -> Regression:
    """The series as a line, a random walk and white noise, under which no trend hides an oscillation."""
    terms = replace(fit.terms.only(np.arange(0)), slope=not fit.intermittent, shifts=())
    return Regression.of(terms, Smoother(random_walk(fit.values.dtype, white=1.0), fit.smoother.weights), fit.values)


def likely_periods(fit: Regression) -> list[int]:
    """Up to two periods at whose multiples the whitened errors are significantly correlated."""
    seen, length = fit.smoother.weights > 0, len(fit.values)
    correlations = np.fft.ifft(fit.periodogram(2 * length)).real[:length]
    pairs = np.fft.irfft(np.abs(np.fft.rfft(seen, 2 * length)) ** 2)[:length].round()
    periods, multiples = np.arange(2, min(length // 2, _LONGEST_SEASON) + 1), np.arange(1, 9)
    lags = np.outer(periods, multiples)
    weights, lags = _SEASON_MEMORY**multiples * (lags < length), lags % length
    spread = np.sqrt((weights**2 * pairs[lags]).sum(1) + 1) / seen.sum()
    scores = ((weights * correlations[lags]).sum(1) / correlations[0] / spread).clip(0) ** 2
    scores -= periods / 8  # a long period is seen fewer times, and costs far more to try
    return [int(periods[k]) for k in np.argsort(-scores)[:2] if scores[k] > max(2 * price(fit), scores.max() / 2)]


def _without_weak_modes(fit: Regression) -> Regression:
    """Drop the weakest mode while one does not earn its price."""
    while len(fit.terms.damped):
        surplus = fit.mode_gains() - price(fit) * (_mode_parameters(fit.terms) - fit.terms.damped)
        if surplus.min() > 0:
            break
        fit = fit.without(int(surplus.argmin()))
    return fit


def _pruned(fit: Regression) -> Regression:
    """The fit with its modes refitted, the weak ones dropped, and those made steady that may well be."""
    fit = _without_weak_modes(_without_weak_modes(fit).refitted())
    terms = fit.terms
    if terms.damped.any():
        steady = (fit.damping_scores() < price(fit)) & (terms.cycles > 0)
        exponents = np.where(steady, 1j * terms.exponents.imag, terms.exponents)
        fit = fit.with_terms(exponents=exponents, damped=terms.damped & ~steady)
    return _without_weak_modes(fit.refitted())


def _extended(fit: Regression) -> Regression:
    """Add the steady oscillations that stand out of the noise's spectrum."""
    size = 4 << len(fit.values).bit_length()  # a peak is then within one Gauss-Newton step
    frequencies = 2 * math.pi * np.fft.fftfreq(size)
    allowed = np.abs(frequencies) * len(fit.values) > 2 * math.pi * SLOW_CYCLES
    for _ in range(_MOST_ADDITIONS):
        terms, gains = fit.terms, 2 * fit.periodogram(size)
        if 2 * fit.parameters > fit.smoother.count:
            break
        gains[np.rint(_harmonics(terms) * size / (2 * math.pi)).astype(int) % size] += price(fit)
        frequency = frequencies[(gains * allowed).argmax()]
        if terms.real:  # within a quarter period of alternating, a mode has no phase to fit
            frequency = abs(frequency) if (math.pi - abs(frequency)) * terms.length > math.pi / 2 else math.pi
        trial = fit.with_terms(exponents=np.r_[terms.exponents, 1j * frequency], damped=np.r_[terms.damped, False])
        if trial.mode_gains()[-1] < price(fit) * _mode_parameters(trial.terms)[-1]:
            break
        fit = trial.refitted()
    return fit


Change = Callable[[Regression, Budget], Iterator[Proposal]]


class Search:
    """The models tried for `values` (N,), which are zero in the gaps. `offset` adds to each criterion."""

    def __init__(self, values: np.ndarray, weights: np.ndarray, offset: float, budget: Budget) -> None:
        self.values, self.weights, self.offset, self.budget = values, weights, offset, budget
        self._tried: dict[tuple, Candidate] = {}

    def first(self, modes: Terms) -> tuple[Regression, list[Candidate]]:
        """The modes and a constant in white noise, and models built up from a line, without modes and with."""
        modes = replace(modes.only(np.abs(modes.exponents.real) < _SPIKE), length=len(self.values))
        fit = Regression.in_white_noise(modes, self.values, self.weights)
        self._candidate(fit, fit.smoother.noise)
        if modes.length > LONG_RECORD:
            return fit, [self._started(_without_weak_modes(fit.with_terms(slope=True)), [_other_orders])]
        plain = self._started(line_in_wandering(fit), [_other_shifts, _other_seasons])
        return fit, [plain, self._improved(plain, [_other_modes])]

    def finish(self, fit: Regression, starts: list[Candidate]) -> None:
        """Go on from `first`. Start also from a line with the oscillations of `fit`, and from all of its modes."""
        if len(fit.terms.damped) and not fit.intermittent:  # there, least squares spends its modes on single events
            fast = fit.terms.only(fit.terms.cycles > SLOW_CYCLES)
            waves = _without_weak_modes(line_in_wandering(fit).with_terms(exponents=fast.exponents, damped=fast.damped))
            for terms in (waves, fit)[: 1 + (len(fast.damped) < len(fit.terms.damped))]:
                starts.append(self._started(terms, [_other_modes, _other_seasons]))
        changes = _other_trends, _other_orders, _other_shifts, _other_seasons, _other_modes
        for _ in range(_ROUNDS):
            starts = sorted(dict.fromkeys(starts), key=lambda start: start.score)
            ends = [self._improved(one, changes) for one in starts if one.score < self.ranked()[0].score + _HOPELESS]
            starts = [end for end in ends if end not in starts]
        # A long autoregression is costly to fit, so it comes last.
        self._improved(self.ranked()[0], [_longer_memory, _other_trends])

    def ranked(self) -> list[Candidate]:
        """The models, best first."""
        return sorted(self._tried.values(), key=lambda candidate: candidate.score)

    def _started(self, fit: Regression, changes: Sequence[Change]) -> Candidate:
        """These terms in noise of order 2, and then improved."""
        return self._improved(self._candidate(fit, _likelihood(fit, self.budget).start()), changes)

    def _improved(self, current: Candidate, changes: Sequence[Change]) -> Candidate:
        """The model after each of the changes in turn has been made where it lowers the criterion."""
        for change in changes:
            proposals = change(current.fit, self.budget) if self.budget.work > 0 else ()
            others = [self._candidate(*proposal) for proposal in proposals if self.budget.work > 0]
            current = min([current, *others], key=lambda candidate: candidate.score)
        return current

    def _candidate(self, fit: Regression, start: Noise) -> Candidate:
        if (form := _form(fit, start)) not in self._tried:
            fit = fit.under(_likelihood(fit, self.budget).optimised(start))
            self._tried[form] = Candidate(fit, criterion(fit) + self.offset)
        return self._tried[form]


def select(modes: Terms, searches: Sequence[Search]) -> Search:
    """Of the searches, one for each transform of a series, that which finds the best model."""
    reserve = searches[0].budget.work / 2  # for the other starts, whatever a long season costs the first
    starts = {search: search.first(modes) for search in searches}
    limit = min(search.ranked()[0].score for search in searches) + _HOPELESS
    hopeful = [search for search in searches if search.ranked()[0].score < limit and modes.length <= LONG_RECORD]
    for search in hopeful:
        search.budget.work = max(search.budget.work, reserve) / len(hopeful)
        search.finish(*starts[search])
    return min(searches, key=lambda search: search.ranked()[0].score)


def averaging_shares(ranked: list[Candidate]) -> np.ndarray:
    """Akaike's weights, tempered, for as many of the best models as count."""
    odds = np.exp([(ranked[0].score - one.score) / _TEMPERATURE for one in ranked[:_MOST_AVERAGED]])
    odds = odds[odds > 0.1]
    return odds / odds.sum()
