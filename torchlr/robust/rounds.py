"""What the steps of the search for outliers hand to each other, and how they are repeated."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.batches import merge, select
from torchlr.linalg.factors import Factors, balancing, jitter_for, ratio
from torchlr.linalg.medians import quantile
from torchlr.model.noise_edge import noise_edge
from torchlr.model.problem import Problem
from torchlr.robust.sample import Sample, at, places_of
from torchlr.robust.scales import overall_scale, scale_sample
from torchlr.solvers.driver import Monitor

SCREEN = 3.5  # deviations; the cutoff until the caller's model has been fitted
CLEAR = 4  # a cutoff this high means that the errors within it are Gaussian
ROUGH = 1e-2  # of the residual: the change at which a fit is good enough to judge the measurements by
LOST = 0.8  # of the usual share of entries that are fitted: a row with fewer is poorly fitted, or noisier than the rest
_MOST_FITTED = 0.6  # of the measurements; a scale must not be left to the largest errors alone


@dataclass(kw_only=True)
class Round:
    """The state between two fits.

    Attributes:
        factors: the last fit; None before the first, and where each fit chooses its own rank.
        errors: (B, m) the moduli of its errors.
        deviation: (B,) their scale, which is at least `resolution` (B,).
        kept: (B, m) the measurements within the cutoff.
        spread: (B, 1 or m) the deviation of measurements that are alike, with no fit.
        untied: (B, m) those that differ from the median of their like. Ties, such as zeros, say nothing of the noise.
        wild: (B, m) those that the descent is not given.
        watched: (B, m) the entries of the rows and columns that have at some time lost many.
        done: (B,).
    """

    factors: Factors | None
    errors: Tensor
    deviation: Tensor
    resolution: Tensor
    kept: Tensor
    spread: Tensor
    untied: Tensor
    wild: Tensor
    watched: Tensor
    done: Tensor


_Step = Callable[[Problem, Sample, Round], Round]


def repeated(step: _Step, problem: Problem, state: Round, most: int, monitor: Monitor) -> Round:
    """Take steps until each problem is done. Then it drops out, so that none depends on the rest of its batch."""
    sample = Sample(problem.misfit)
    for taken in range(1, most + 1):
        state = step(problem, sample, state)
        going = (~monitor.agreed(state.done)).nonzero()[:, 0]
        if not len(going) or monitor.stopped:
            break
        if len(going) < len(state.done):
            rest = repeated(step, problem.select(going), select(state, going), most - taken, monitor)
            return merge(state, going, rest)
    return state


def after(problem: Problem, sample: Sample, state: Round, factors: Factors) -> Round:
    """The state with these factors and their errors."""
    errors = problem.misfit.error_sizes(factors)
    sampled, is_free = sample.of(errors), problem.model.linear is None
    ranks = strong_columns(problem, factors, state.deviation) if is_free else factors[0].shape[-1]
    # Under smooth weights a fit passes through as many measurements as it has parameters. Were those counted, the
    # scale would shrink, and the ridge with it, until the fit passed through half.
    counted = scale_sample(sample, sample.of(state.untied))
    share = ratio(problem.degrees_of_freedom(ranks), scale_sample_size(sample, state)).clamp(max=_MOST_FITTED)
    counted = counted & (sampled >= quantile(sampled, counted, share[:, None]))
    deviation = overall_scale(sample, sampled, counted)[:, 0]
    errors.masked_fill_(state.wild, torch.inf)
    return replace(state, factors=factors, errors=errors, deviation=deviation.maximum(state.resolution))


def scale_sample_size(sample: Sample, state: Round) -> Tensor:
    """(B,): about how many of all the measurements tell of the noise."""
    return sample.misfit.count * ratio(scale_sample(sample, sample.of(state.untied)).sum(1), sample.even.sum(1))


def strong_columns(problem: Problem, factors: Factors, deviation: Tensor) -> Tensor:
    """(B,): how many singular values of X exceed those that white noise of this deviation would give it."""
    edge = noise_edge(problem.misfit) * deviation
    return (singular_values(problem, factors) * problem.gain[:, None] > edge[:, None]).sum(1)


def singular_values(problem: Problem, factors: Factors) -> Tensor:
    left, right = map(problem.misfit.passes.gram, factors)
    return balancing((left, right), jitter_for(left))[1] * (left.any((1, 2)) & right.any((1, 2)))[:, None]


def watching(sample: Sample, state: Round, kept: Tensor) -> Round:
    """A sample is too thin to show a row's scale, so it takes all of each row or column that has lost many entries."""
    if sample.stride == 1 or len(sample.places) < 2:
        return state
    misfit, watched, (filled, index) = sample.misfit, state.watched, places_of(~kept)
    for side, groups in zip((1, 0), sample.places, strict=True):
        entries = misfit.entries_per_row(side)
        assert entries is not None
        lost = entries.new_zeros(len(index), groups.size).scatter_add(
            1, at(groups.index, index).long(), filled.to(entries)
        )
        left = entries - misfit.operator.total(lost)
        if (short := left < LOST * entries * ratio(left.sum(1), entries.sum(1))[:, None]).any():
            watched = watched | at(short, groups.index)
    return replace(state, watched=watched)


def with_watched(sample: Sample, state: Round) -> Sample:
    has_any = sample.stride > 1 and sample.misfit.operator.total(state.watched.count_nonzero())
    return replace(sample, extra=state.watched) if has_any else sample


def with_weights(problem: Problem, weights: Tensor) -> Problem:
    return replace(problem, misfit=problem.misfit.weighted(weights.to(problem.scale.dtype)))
