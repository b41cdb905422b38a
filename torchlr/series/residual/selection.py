"""Which modes, which trend and which noise describe one series best.

Least squares spends modes on whatever wanders, and those forecast wildly. Three accounts of the series therefore
compete by penalised likelihood: its oscillations with a line and noise; a line and noise alone; and all its modes,
the slow ones too, with noise. In each, the noise and the modes are fitted in turn. Accounts that the data can hardly
tell apart may forecast very differently, so those are averaged.
"""

import math
from dataclasses import replace

import numpy as np

from torchlr.series.residual.estimation import (
    NoiseLikelihood,
    Stretches,
    is_integrated,
    noise_penalty,
    random_walk,
    white_noise,
)
from torchlr.series.residual.noise import Noise, Smoother
from torchlr.series.residual.regression import Regression, Terms

SLOW_CYCLES = 2
"""A mode with fewer periods in the record may be no more than a bend in the trend."""
STEEP_GROWTH = 3.0
"""A mode that changes by more than e^3 over the record is mostly seen at one end."""
CONFIRMATION = 25.0
"""The squared height in standard errors that a steeply growing mode must have without the record's end. With the end
it must have this times its growth: the wilder the claim, the more evidence it takes."""

# Penalties, in deviance. A searched frequency pays for the highest of N noise peaks as well: see `_mode_penalties`.
_SLOPE_PENALTY, _DAMPING_PENALTY, _KNOWN_FREQUENCY_PENALTY = 5.0, 6.0, 8.0
# Times the square of their number: more than a couple of slow modes can follow any wandering.
_SLOW_PENALTY, _FEW_SLOW_MODES = 5.0, 2
# Slow modes beside correlated noise must win clearly. Which ones the pole search finds varies even with the offset.
_SLOW_HANDICAP = 25.0
# A handful of modes with up to this many periods can also absorb the wandering, and then hide it from the noise's fit.
# So they start in the model only if they stand out of a random walk.
_FEW_CYCLES = 16
# A harmonic is up to the 8th multiple of a lasting mode's frequency, within 0.3 periods over the record.
_HARMONICS, _HARMONIC_TOLERANCE = np.arange(2, 9), 0.3
# Below this squared size in standard errors, a slope may vanish once the noise is fitted without it.
_DOUBTFUL_SLOPE = 30.0
# A rival that trails by this much with noise of order 2 does not catch up with a better order.
_HOPELESS = 40.0
# Accounts are averaged with odds exp(-difference / 8). Were one of them true the 8 would be 2, but none is.
_TEMPERATURE, _LEAST_ODDS = 8.0, 0.1
# In a longer record a few slow modes cannot hide the wandering, and least squares finds the poles as well as any
# method, so one account serves, at a twentieth of the cost.
_CONTESTED_LENGTH = 1 << 15
_MOST_ADDITIONS = 8  # each costs a refit
_OVERSAMPLING = 4  # of the periodogram, so that a peak is within one Gauss-Newton step


def held_back(count: int) -> int:
    """How many of `count` samples make the record's end: a tenth, but from 3 to 8."""
    return min(max(count // 10, 3), 8)


def select(modes: Terms, values: np.ndarray, weights: np.ndarray) -> list[tuple[float, Regression]]:
    """The likely accounts of `values` (N,), best first, each with its share. `modes` are those of least squares."""
    white = Smoother(white_noise(values.dtype), weights)
    if len(values) > _CONTESTED_LENGTH:
        fit = Regression.of(replace(modes, slope=True), white, values)
        return [(1.0, _without_weak_modes(_under(fit, _likelihood(fit).best())))]

    oscillations = replace(modes.only(modes.cycles > SLOW_CYCLES), slope=True)
    walk = Smoother(random_walk(values.dtype), weights)
    fit = Regression.of(oscillations, walk, values)
    credible = (oscillations.cycles > _FEW_CYCLES) | (fit.mode_gains() > _mode_penalties(oscillations))
    fit = Regression.of(oscillations.only(credible), walk, values)
    if credible.any():
        fit = _pruned(_under(fit, _likelihood(fit).rough()))
    accounts = [_under_best_noise(_extended(fit))]

    if len(accounts[0].terms.damped):
        fit = Regression.of(oscillations.only(np.arange(0)), white, values)
        accounts.append(_under(fit, _likelihood(fit).best()))
    scored = [(criterion(fit), fit) for fit in accounts]
    limit = min(score for score, _ in scored) + _HOPELESS
    levelled = [_without_slope(fit) for score, fit in scored if score < limit and fit.slope_score() < _DOUBTFUL_SLOPE]
    scored += [(criterion(fit), fit) for fit in levelled]

    slow = np.count_nonzero(modes.cycles <= SLOW_CYCLES)
    starts = [Regression.of(modes, white, values)] if slow else []
    if slow > _FEW_SLOW_MODES:  # these leave a residual too tame to show which of them only follow its wandering
        starts.append(_pruned(Regression.of(modes, walk, values)))
    for start in starts:
        fit = _pruned(_under(start, _likelihood(start).rough())) if has_slow_modes(start) else start
        if has_slow_modes(fit) and criterion(fit) < limit:
            fit = _under_best_noise(fit)
            scored.append((criterion(fit) + _SLOW_HANDICAP * (len(fit.smoother.noise.partials) > 0), fit))
    return _shares(scored)


def _shares(scored: list[tuple[float, Regression]]) -> list[tuple[float, Regression]]:
    """Akaike's weights, tempered, for the accounts that count."""
    scored = sorted(scored, key=lambda entry: entry[0])
    odds = np.exp([(scored[0][0] - score) / _TEMPERATURE for score, _ in scored])
    odds = odds[odds >= _LEAST_ODDS]
    return [(share, fit) for share, (_, fit) in zip(odds / odds.sum(), scored, strict=False)]


def criterion(fit: Regression) -> float:
    """The deviance, with the constant integrated out so that integrated noise has one, plus the penalties."""
    smoother, terms = fit.smoother, fit.terms
    count, constant = smoother.count, fit.factor.diagonal()[: smoother.parts]
    level = math.log(fit.squares) + Stretches(smoother.weights).log_level(fit.energy())[0]
    deviance = smoother.log_determinant[0] + (count - len(constant)) * level + np.log(constant**2).sum()
    penalty = _mode_penalties(terms).sum() + _DAMPING_PENALTY * terms.damped.sum() + _SLOPE_PENALTY * terms.slope
    penalty += _SLOW_PENALTY * (terms.cycles <= SLOW_CYCLES).sum() ** 2 + noise_penalty(smoother.noise, count)
    # As in the corrected AIC, a parameter costs more as the parameters approach the samples in number.
    return deviance + penalty * (1 + 2 * (fit.parameters + len(smoother.noise.partials)) / count)


def has_slow_modes(fit: Regression) -> bool:
    """Whether some mode may be no more than a bend in the trend."""
    return bool((fit.terms.cycles <= SLOW_CYCLES).any())


def _likelihood(fit: Regression) -> NoiseLikelihood:
    return NoiseLikelihood(fit.errors(with_trend=True), fit.terms.trend(len(fit.values)), fit.smoother.weights)


def _under(fit: Regression, noise: Noise) -> Regression:
    return Regression.of(fit.terms, Smoother(noise, fit.smoother.weights), fit.values)


def _under_best_noise(fit: Regression) -> Regression:
    return _extended(_pruned(_under(fit, _likelihood(fit).best())))


def _without_slope(fit: Regression) -> Regression:
    level, noise = Regression.of(replace(fit.terms, slope=False), fit.smoother, fit.values), fit.smoother.noise
    return (
        level if is_integrated(noise) or not len(noise.partials) else _under(level, _likelihood(level).refined(noise))
    )


def _harmonics(terms: Terms) -> np.ndarray:
    """The angular frequencies that the lasting oscillations make likely."""
    lasting = terms.oscillating & (np.abs(terms.growth) < STEEP_GROWTH) & (terms.cycles > SLOW_CYCLES)
    multiples = np.outer(terms.exponents.imag[lasting], _HARMONICS).ravel()
    return multiples[np.abs(multiples) < math.pi * (1 + 2 * _HARMONIC_TOLERANCE / terms.length)]


def _frequency_penalties(terms: Terms) -> tuple[float, float]:
    """The penalty of a mode whose frequency was searched for, and that of a harmonic."""
    return 2.5 * math.log(terms.length) + 4, _KNOWN_FREQUENCY_PENALTY + 2 * math.log(max(len(terms.damped), 1))


def _mode_penalties(terms: Terms) -> np.ndarray:
    """(k,) what each mode's amplitude and frequency must gain."""
    searched, harmonic = _frequency_penalties(terms)
    distances = np.abs(terms.exponents.imag[:, None] - _harmonics(terms)) * terms.length / (2 * math.pi)
    penalties = np.where((distances < _HARMONIC_TOLERANCE).any(1), harmonic, searched)
    return np.where(terms.oscillating | terms.damped, penalties, _KNOWN_FREQUENCY_PENALTY)


def unconfirmed(fit: Regression) -> np.ndarray:
    """(k,) the steeply growing modes of which the record shows no sign before its end."""
    steep = fit.terms.growth > STEEP_GROWTH
    if not steep.any():
        return steep
    weights = fit.smoother.weights.copy()
    seen = np.flatnonzero(weights)
    weights[seen[-held_back(len(seen)) :]] = 0
    earlier = Regression.of(fit.terms, Smoother(fit.smoother.noise, weights), fit.values)
    return steep & ((earlier.mode_scores() < CONFIRMATION) | (fit.mode_scores() < CONFIRMATION * fit.terms.growth))


def _without_weak_modes(fit: Regression) -> Regression:
    """Drop the unconfirmed modes, and then the weakest while one does not earn its penalty."""
    while len(fit.terms.damped):
        steep = np.abs(fit.terms.growth) > STEEP_GROWTH
        surplus = fit.mode_gains() - _mode_penalties(fit.terms) - _DAMPING_PENALTY * steep
        surplus[unconfirmed(fit)] = -np.inf
        if surplus.min() > 0:
            break
        fit = fit.without(int(surplus.argmin()))
    return fit


def _pruned(fit: Regression) -> Regression:
    """The fit with its modes refitted, the weak ones dropped, and those made steady that may well be."""
    whole = fit.refitted()
    fit = _without_weak_modes(whole)
    terms = fit.terms
    if terms.damped.any():
        steady = (fit.damping_scores() < _DAMPING_PENALTY) & (np.abs(terms.growth) < STEEP_GROWTH) & (terms.cycles > 0)
        exponents = np.where(steady, 1j * terms.exponents.imag, terms.exponents)
        fit = Regression.of(
            replace(terms, exponents=exponents, damped=terms.damped & ~steady), fit.smoother, fit.values
        )
    fit = _without_weak_modes(fit.refitted())
    # In a tight cluster of poles, such as a polynomial's, each can seem idle and yet be missed.
    return fit if unconfirmed(whole).any() else min(fit, whole, key=criterion)


def _extended(fit: Regression) -> Regression:
    """Add the steady oscillations that stand out of the noise's spectrum, which a trend can hide from least squares."""
    smoother, size = fit.smoother, 1 << (_OVERSAMPLING * len(fit.values)).bit_length()
    frequencies, spectrum = 2 * math.pi * np.fft.fftfreq(size), smoother.noise.spectrum(size)
    cycles = frequencies * len(fit.values) / (2 * math.pi)
    allowed = np.abs(cycles) > SLOW_CYCLES
    for _ in range(_MOST_ADDITIONS):
        terms, errors = fit.terms, fit.errors()
        if 2 * fit.parameters > smoother.count:
            break
        weighted = smoother.precision[0] * (errors - smoother.smooth(errors[None])[0, 0])
        gains = np.abs(np.fft.fft(weighted, size)) ** 2 * spectrum * 2 / (smoother.count * fit.variance)
        searched, harmonic = _frequency_penalties(terms)
        gains[np.rint(_harmonics(terms) * size / (2 * math.pi)).astype(int) % size] += searched - harmonic
        frequency = frequencies[(gains * allowed).argmax()]
        if terms.real:  # within a quarter period of alternating, a mode has no phase to fit
            frequency = abs(frequency) if (math.pi - abs(frequency)) * terms.length > math.pi / 2 else math.pi
        terms = replace(terms, exponents=np.r_[terms.exponents, 1j * frequency], damped=np.r_[terms.damped, False])
        trial = Regression.of(terms, smoother, fit.values)
        if trial.mode_gains()[-1] < _mode_penalties(terms)[-1]:
            break
        fit = trial.refitted()
    return fit
