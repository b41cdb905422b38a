"""Checking a greedy fit, and searching harder for the problems where it is in doubt."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlr.linalg.batches import merge, select
from torchlr.series.poles.newton import project
from torchlr.series.poles.search import Beam, Search, exact_loss, join, removal_costs

# Each remedy runs where `_work` is below its limit, which keeps it to some seconds.
_OVERSHOOT_WORK = 1e8
_EXCHANGE_WORK = 3e7
_RESTART_WORK = 2e6


def doubts(search: Search, beam: Beam) -> tuple[Tensor, Tensor]:
    """Whether each residual still holds a mode, and whether a fitted mode is hardly more than a noise peak."""
    data = search.data
    fit = project(data, beam.poles[:, 0])
    peak = fit.loss - search.settle(search.additions(beam, 1)[-1], steps=4).loss[:, 0]
    # The highest peak of white noise passes this in a few draws out of a hundred.
    level = (2 * math.log(data.length) + 10) * data.noise(fit.loss, beam.rank)
    inexact = fit.loss > exact_loss(data)
    return inexact & (peak > level), inexact & (removal_costs(fit).amin(1) < 3 * level)


def _overshoot(search: Search, beam: Beam) -> Beam:
    """Add two modes too many, then drop the two that matter least: a stand-in gives way to the true mode."""
    more = search.walk(search.additions, beam, beam.rank + 2 * (1 + search.data.real), 1, 2)
    return search.walk(search.removals, more, beam.rank, 1, 2)


def _exchange(search: Search, beam: Beam) -> Beam:
    """Take out each mode in turn and put it back at other peaks: this frees a mode from a side lobe."""
    fewer = search.removals(beam, beam.rank)
    starts = [search.additions(rest, 3)[size] for size, rest in enumerate(fewer)]
    return search.settle(search.settle(join(*starts), width=3, steps=3))


def _restart(search: Search, beam: Beam) -> Beam:
    """Start again, following several rivals at every rank."""
    return search.walk(search.additions, search.empty(), beam.rank, 4, 4).best()


def _attempt(remedy: Callable[[Search, Beam], Beam], search: Search, beam: Beam, where: Tensor) -> Beam:
    """The beam, improved by the remedy for the problems where the mask holds and the fit is not exact."""
    index = (where & (beam.loss[:, 0] > exact_loss(search.data))).nonzero()[:, 0]
    if len(index) == 0:
        return beam
    old = select(beam, index)
    return merge(beam, index, join(old, remedy(search.select(index), old)).best())


def _work(search: Search, rank: int) -> Tensor:
    """About the operations in one step and one scan."""
    data = search.data
    return data.count.clamp(max=data.length * data.unknowns / 2) * rank**2 + 30 * data.length


def is_better(search: Search, new: Beam, old: Beam) -> Tensor:
    """Whether a wrong mode was put right. That takes off a share of the loss; any refit gains a little."""
    return old.score[:, 0] - new.score[:, 0] > (0.05 * search.data.count).clamp(min=2)


def _improve(search: Search, beam: Beam, where: Tensor) -> Beam:
    """Apply the local remedies for as long as they help."""
    work = _work(search, beam.rank)
    for _ in range(4):
        before = beam
        beam = _attempt(_overshoot, search, beam, where & (work < _OVERSHOOT_WORK))
        beam = _attempt(_exchange, search, beam, where & (work * beam.rank < _EXCHANGE_WORK))
        where = where & is_better(search, beam, before)
    return beam


def rescue(search: Search, beam: Beam) -> Beam:
    """The best fit that is found for each problem of a beam of width one."""
    index = (beam.score[:, 0].isfinite() & (beam.loss[:, 0] > exact_loss(search.data))).nonzero()[:, 0]
    if len(index) == 0:
        return beam
    search, part = search.select(index), select(beam, index)
    unexplained, weak = doubts(search, part)
    if not (unexplained | weak).any():
        return beam
    part = _improve(search, part, unexplained | weak)

    # With few samples the residual is too short to show a missing mode, so a weak mode is all the sign there is.
    unexplained, weak = doubts(search, part)
    few = search.data.count < 10 * search.data.unknowns * beam.rank
    hard = (unexplained | (weak & few)) & (_work(search, beam.rank) * beam.rank < _RESTART_WORK)

    def afresh(search: Search, beam: Beam) -> Beam:
        return _improve(search, _restart(search, beam), torch.ones_like(beam.score[:, 0], dtype=torch.bool))

    return merge(beam, index, _attempt(afresh, search, part, hard))
