"""Finding the models of a batch: for each series that is more than its modes in white noise."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from torchlr.series.forecast import last_modes
from torchlr.series.residual.backtest import Naive, backtest
from torchlr.series.residual.estimation import Budget, random_walk
from torchlr.series.residual.noise import Smoother
from torchlr.series.residual.record import Channel, ChannelModel, Models
from torchlr.series.residual.regression import Regression, Terms
from torchlr.series.residual.screening import Screening
from torchlr.series.residual.selection import (
    LONG_RECORD,
    Candidate,
    Search,
    averaging_shares,
    line_in_wandering,
    select,
)
from torchlr.series.residual.transforms import Transform

# A jump is a step, in the last 3 samples, of over twice any before them.
_LAST_SAMPLES, _JUMP = 3, 2.0


def find_models(screening: Screening) -> Models:
    """The models of every problem."""
    if not screening.record.learns_noise:
        return Models(single={})
    exponents, single = last_modes(screening.fit)[0], dict[Channel, list[ChannelModel]]()
    doubtful, limit = screening.doubtful(exponents), screening.record.max_iter
    steps = None if limit is None else int(limit)
    for problem, channel in _shown(
        (doubtful | screening.steep(exponents)).nonzero().tolist(), screening.record.progress
    ):
        samples, weights = screening.on_host((problem, channel))
        modes = Terms.of_modes(exponents[problem, : screening.fit.ranks[problem]].numpy(force=True), samples)
        fit = Regression.in_white_noise(modes, Transform().apply(samples, weights)[0].values, weights)
        # A steep mode stands only if it foretold the record's end.
        if doubtful[problem, channel] or 2 * backtest(fit) >= Naive(fit).error:
            transforms = _transforms(screening, fit, samples)
            single[problem, channel] = _models(modes, samples, weights, transforms, Budget.of(len(samples), steps))
    return Models(single=single)


def _shown(channels: list[list[int]], progress: bool | None) -> Iterable[list[int]]:
    """The channels, counted by a progress bar if the fit's `progress` asks for one."""
    if progress is False or len(channels) < (1 if progress else 2):
        return channels
    from tqdm.auto import tqdm

    shown = {"disable": False} if progress else {"disable": None, "delay": 2}  # at a terminal, after two seconds
    return tqdm(channels, desc="torchlr", unit=" series", leave=False, **shown)


def _transforms(screening: Screening, fit: Regression, samples: np.ndarray) -> list[Transform]:
    """The forms that this series may take, the plainest first."""
    record, weights = screening.record, fit.smoother.weights
    clocks: list[np.ndarray | None] = [None]
    if record.clock is not None and record.day is not None:
        clock = record.clock.numpy(force=True)
        if clock[1, 0] < len(samples):
            clocks = [clock, None]
        elif _is_daily(fit, float(record.day)):  # the record cannot tell, and most daily patterns are people's
            clocks = [clock]
    scales = Transform.scales(samples, weights) if screening.count.shape[1] == 1 else (False,)
    return [Transform(logarithmic=scale, clock=clock) for scale, clock in itertools.product(scales, clocks)]


def _is_daily(fit: Regression, day: float) -> bool:
    """Whether the strongest oscillation repeats every `day` samples, as a tide does not."""
    size = 4 * len(fit.values)
    harmonic = np.fft.fftfreq(size)[line_in_wandering(fit).periodogram(size).argmax()] * day
    return abs(harmonic - round(harmonic)) * len(fit.values) / day < 0.5


def searched(
    modes: Terms, samples: np.ndarray, weights: np.ndarray, transforms: list[Transform], budget: Budget
) -> tuple[Transform, list[Candidate]]:
    """The best transform of a series (N,) and its models, best first, with criteria in the units of the samples."""
    for transform in transforms:  # likelihoods compare only on the same samples
        weights = weights * np.isin(np.arange(len(samples)), transform.sources(len(samples)))
    searches, count = [], np.count_nonzero(weights) * (2 - modes.real)
    for transform in transforms:
        data, used = transform.apply(samples, weights)
        parameters = transform.logarithmic + (transform.clock is None)
        offset = (count - 1) * transform.log_jacobian(data) + parameters * math.log(count)
        searches.append(Search(data.values, used, offset, replace(budget)))
    search = select(modes, searches)
    return transforms[searches.index(search)], search.ranked()


def _models(
    modes: Terms, samples: np.ndarray, weights: np.ndarray, transforms: list[Transform], budget: Budget
) -> list[ChannelModel]:
    """The models to average, all of one transform."""
    steady, is_long = _without_abrupt_end(samples, weights), len(samples) > LONG_RECORD
    if len(np.unique(samples[steady > 0])) == 1:  # flat until then, so the last value stands
        level, walk = modes.only(np.arange(0)), random_walk(samples.dtype)
        return [ChannelModel(share=1.0, forecast_share=1.0, transform=Transform(), terms=level, noise=walk)]
    transform, ranked = searched(modes, samples, steady, transforms, budget)
    # Each of the lesser models would follow some of a jump at the end.
    shares = averaging_shares(ranked[:1] if is_long or (steady != weights).any() else ranked)
    data, weights = transform.apply(samples, weights)

    def on_all_samples(one: Candidate) -> Regression:
        return Regression.of(one.fit.terms, Smoother(one.fit.smoother.noise, weights), data.values)

    fits, ahead = list(map(on_all_samples, ranked[: len(shares)])), shares
    if not is_long:
        naive = Naive(fits[0])
        ahead = shares * [naive.merit(fit) for fit in fits]
    if not ahead.any():  # the best model without modes, which cannot run away, or else the naive one
        plain = on_all_samples(next(one for one in ranked if not len(one.fit.terms.damped)))
        fits, shares, ahead = [*fits, plain if naive.merit(plain) else naive.fit], np.r_[shares, 0], np.r_[ahead, 1]
    return [
        ChannelModel(share=share, forecast_share=later, transform=transform, terms=fit.terms, noise=fit.smoother.noise)
        for fit, share, later in zip(fits, shares, ahead / ahead.sum(), strict=True)
    ]


def _without_abrupt_end(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weights, with none from a jump in the last few samples on.

    Nothing follows such a jump to say whether it is an outlier, a new level or a new slope, so it must not choose the
    model. The model that the rest of the record chooses then decides what to make of it.
    """
    seen = np.flatnonzero(weights)
    steps = np.abs(np.diff(values[seen]))
    jumps = steps[-_LAST_SAMPLES:] > _JUMP * steps[:-_LAST_SAMPLES].max()
    kept = weights.copy()
    kept[seen[-_LAST_SAMPLES:][jumps.cumsum() > 0]] = 0
    return kept
