"""Finding the models of a batch: one for each channel that needs it."""

import math
from dataclasses import dataclass

import numpy as np

from torchlr.series.forecast import last_modes
from torchlr.series.residual.estimation import white_noise
from torchlr.series.residual.noise import Smoother
from torchlr.series.residual.record import Channel, ChannelModel, Models
from torchlr.series.residual.regression import Regression, Terms
from torchlr.series.residual.screening import Screening
from torchlr.series.residual.selection import SLOW_CYCLES, has_slow_modes, select, unconfirmed

# With this many samples, wandering shows in the residual whatever the slow modes have taken of it.
_LONG_RECORD = 1 << 13
# A jump is a step, in the last 3 samples, of over twice any before them.
_LAST_SAMPLES, _JUMP = 3, 2.0


@dataclass(frozen=True, kw_only=True)
class Standardised:
    """Rows `values * deviation + mean`, whose `values` are zero in the gaps and have zero mean and unit power."""

    values: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, weights: np.ndarray) -> "Standardised":
        """Standardise along the last dimension."""
        shares = weights / weights.sum(-1, keepdims=True)
        mean = (shares * rows).sum(-1, keepdims=True)
        centred = (rows - mean) * (weights > 0)
        deviation = np.sqrt((shares * np.abs(centred) ** 2).sum(-1, keepdims=True)).clip(1e-300)
        return cls(values=centred / deviation, mean=mean, deviation=deviation)


def find_models(screening: Screening) -> Models:
    """The models of every problem."""
    return Models(single=_channel_models(screening))


def _channel_models(screening: Screening) -> dict[Channel, list[ChannelModel]]:
    if not screening.has_residual.any():
        return {}
    fit, (exponents, sizes) = screening.fit, last_modes(screening.fit)
    length, real = fit.signals.shape[-1], not fit.signals.is_complex()
    # The rank search ends when the residual looks white, so its slow modes may be all that is left of the wandering.
    slow = (exponents.imag.abs() * length <= 2 * math.pi * SLOW_CYCLES).sum(1) > exponents.shape[1] - fit.ranks
    wandering = screening.record.rank_chosen & slow[:, None] & (screening.count < _LONG_RECORD)
    doubtful = screening.correlated | (wandering & screening.has_residual)
    suspect, models = screening.unconfirmed(exponents, sizes), {}
    for problem, channel in (doubtful | suspect).nonzero().tolist():
        modes = _terms(exponents[problem, : fit.ranks[problem]].numpy(force=True), real, length)
        samples, weights = screening.on_host((problem, channel))
        values, white = Standardised.of(samples, weights).values, Smoother(white_noise(samples.dtype), weights)
        runs_away = suspect[problem, channel] and unconfirmed(Regression.of(modes, white, values)).any()
        if runs_away or doubtful[problem, channel]:
            accounts = select(modes, values, _without_abrupt_end(values, weights))
            if runs_away or not _confirms(accounts[0][1], modes, screening):
                models[problem, channel] = [
                    ChannelModel(share=share, terms=one.terms, noise=one.smoother.noise) for share, one in accounts
                ]
    return models


def _without_abrupt_end(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights, with none from a jump in the last few samples on.

    Nothing follows such a jump to say whether it is an outlier, a new level or a new slope, so it must not choose the
    model. The model that the rest of the record chooses then decides what to make of it.
    """
    seen = np.flatnonzero(weights)
    steps = np.abs(np.diff(values[seen]))
    jumps = steps[-_LAST_SAMPLES:] > _JUMP * steps[:-_LAST_SAMPLES].max()
    kept = weights.copy()
    if steps[:-_LAST_SAMPLES].any():
        kept[seen[-_LAST_SAMPLES:][jumps.cumsum() > 0]] = 0
    return kept


def _terms(exponents: np.ndarray, real: bool, length: int) -> Terms:
    if real:
        exponents = exponents[(exponents.imag >= 0) | (exponents.imag == -math.pi)]
        exponents = exponents.real + 1j * np.abs(exponents.imag)
    return Terms(exponents=exponents, damped=np.ones(len(exponents), bool), slope=False, real=real, length=length)


def _confirms(best: Regression, modes: Terms, screening: Screening) -> bool:
    """Whether the best account is the fitted modes in white noise, for which least squares is already optimal."""
    kept, fitted = len(best.terms.damped), len(modes.damped)
    if len(best.smoother.noise.partials) or kept > fitted:
        return False
    if not screening.record.rank_chosen or screening.count.shape[1] > 1:  # the caller or other channels vouch for them
        return not best.terms.slope or kept < fitted
    return kept >= fitted - 1 and has_slow_modes(best)  # the constant may replace one
