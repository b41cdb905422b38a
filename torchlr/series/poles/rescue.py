"""Checking a greedy fit, and searching harder where it may be a local minimum."""

import math

from torch import Tensor

from torchlr.linalg.batches import merge, select
from torchlr.series.poles.newton import amplitudes
from torchlr.series.poles.observations import Observations
from torchlr.series.poles.search import Beam, Search, join, removal_costs

_MOST_WORK = 2e6  # of `_work`, for a restart, and 15 times that for exchanges: some seconds each
_FEW_POLES = 6  # beyond which a wider search at an unknown rank takes longer than the climb
_NOISE_PEAK = 10  # with 2 log N: the highest peak of white noise passes this in a few draws out of a hundred
_FEW_MEASUREMENTS = 10  # for each parameter; below this the residual is too short to show a missing mode
_WELL_SEEN_COUNT, _WELL_SEEN_SHARE = 100, 0.25  # samples, and of the grid: the side lobes are then below -13 dB
_REAL_GAIN = 0.05  # of the loss: putting a wrong mode right takes off a share of it, and any refit gains a little


def is_well_seen(data: Observations) -> Tensor:
    """Whether the highest peak is a true mode, (B,). In one dimension modes overlap too often for that to be sure."""
    enough = data.count / (data.scalars * data.channels) >= max(_WELL_SEEN_COUNT, _WELL_SEEN_SHARE * data.length)
    return enough & (len(data.grid) > 1)


def residual_tests(search: Search, beam: Beam) -> tuple[Tensor, Tensor]:
    """Whether each residual still holds a mode, and whether a fitted mode is hardly more than a noise peak."""
    data = search.data
    fit = amplitudes(data, beam.poles[:, 0])
    peak = fit.loss - search.settle(search.additions(beam, 1)[-1], steps=4).loss[:, 0]
    further = 2 * (data.channels + len(data.grid) - 2)  # real parameters of a sinusoid, past those of a single series
    level = (2 * math.log(data.length) + _NOISE_PEAK + 1.5 * further) * data.noise(fit.loss, beam.rank)
    inexact = ~beam.exact[:, 0] & beam.score[:, 0].isfinite()
    return inexact & (peak > level), inexact & (removal_costs(fit).amin(1) < 3 * level)


def _work(search: Search, rank: int) -> Tensor:
    """About the operations in one step and one scan for each mode."""
    data, size = search.data, search.data.channels * search.data.length
    return rank * (data.count.clamp(max=size * data.scalars) * rank**2 + 30 * size)


def _exchange(search: Search, beam: Beam, where: Tensor) -> Beam:
    """Put each mode in turn at other peaks, while that helps. This frees it from a side lobe of a long gap."""
    for _ in range(4):
        if not (where := where & ~beam.exact[:, 0]).any():
            break
        fewer = search.removals(beam.only(where), beam.rank)
        starts = [search.additions(rest, 3)[size] for size, rest in enumerate(fewer)]
        old, beam = beam, join(beam, search.settle(search.settle(join(*starts), width=3, steps=3))).best()
        where = where & (old.score[:, 0] - beam.score[:, 0] > (_REAL_GAIN * search.data.count).clamp(min=2))
    return beam


def rescue(search: Search, beam: Beam, thorough: bool) -> Beam:
    """The best fit that is found for each problem of a beam of width one.

    The search need not be `thorough` if the rank is free, since further modes then make up for a wrong one.
    """
    work, brief = _work(search, beam.rank), not thorough and beam.rank > _FEW_POLES
    inexact = beam.score[:, 0].isfinite() & ~beam.exact[:, 0]
    index = (inexact & (work < (1 if brief else 15) * _MOST_WORK) & ~is_well_seen(search.data)).nonzero()[:, 0]
    if len(index) == 0:
        return beam
    search, part = search.select(index), select(beam, index)
    unexplained, weak = residual_tests(search, part)
    if not (unexplained | weak).any():
        return beam
    part = _exchange(search, part, unexplained | weak)
    unexplained, weak = residual_tests(search, part)
    few = search.data.count < _FEW_MEASUREMENTS * search.data.unknowns * beam.rank
    hard = (unexplained | (weak & few)) & (work[index] < _MOST_WORK) & (not brief)
    if hard.any():  # with few samples the first peaks are often false: start again with candidates at every rank
        candidates, carried = search.empty().only(hard), list[Beam]()
        while candidates.rank < beam.rank:
            candidates, carried = search.advance(search.additions, candidates, carried, width=4, branches=4)
        part = join(part, _exchange(search, candidates.best(), hard)).best()
    return merge(beam, index, part)
