"""Gaussian belief propagation on sampled entries: a start that needs few more of them than degrees of freedom.

Each row of a factor has a Gaussian belief. A half-step is that of ALS with two changes. An entry meets the other
factor's row as it would be without that entry, so that no row is confirmed by its own echo. And an entry is weighted
by the inverse of its variance, which includes that row's uncertainty, so that a barely determined row misleads nobody.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.batches import choose
from torchlr.linalg.entries import sample, take_rows
from torchlr.linalg.factors import (
    Factors,
    cholesky,
    double,
    gaussian,
    gram,
    identity,
    inverse,
    jitter_for,
    power,
    ratio,
    with_side,
)
from torchlr.linalg.rows import invert_each, times_rows
from torchlr.model.problem import Problem
from torchlr.operators.sampling import Sampling
from torchlr.solvers.driver import Control, State, iterate, unknown

_MAX_ITER = 150  # an exact fit takes 30 to 80 iterations
_MOST_OPERATIONS = 2**25  # of m r^2: an iteration then takes a second, and compiled Gauss-Newton steps less
_TINY = 16  # degrees of freedom: too few measurements to learn a noise level from
_CHUNK = 2**20  # elements of the entries' r x r matrices that are held at a time
_PRIOR_OFFSET = 0.3  # deviations: each row's prior mean is drawn at random, as a column of zeros would stay zero
_LEAST_NOISE = 0.01  # of the prediction error; the noise is updated by a factor, so it must not reach zero
_EXACT = 2e-7  # a prediction error below which the weights span more than double precision can hold
_PROGRESS = 0.9  # a fall of the prediction error by less than this factor is within its jitter


@dataclass(kw_only=True)
class _Beliefs(State):
    """`left` and `right` are the best means so far. Second moments follow `gram`: E[conj(x) x^T] for a row x.

    Attributes:
        loss: (B,) the count times the typical squared error in predicting an entry from all the others.
        cavity: (B, m, r) the row of `right` that each entry meets, as it would be without that entry.
        uncertainty: (B, m) the variance that the factors' uncertainty gives each entry.
        covariances: (B, n2, r, r) those of the rows of `right`.
        prior_moments: (B, r, r) for each side.
        noise: (B,) the noise variance.
        calibration: (B,) the squared prediction errors over their predicted variances.
        record, idle: (B,) the last `loss` that counted as progress, and the iterations since.
    """

    cavity: Tensor
    uncertainty: Tensor
    covariances: Tensor
    prior_moments: Factors
    noise: Tensor
    calibration: Tensor
    record: Tensor
    idle: Tensor


def affords_propagation(problem: Problem) -> bool:
    """Whether the measurements are entries of a matrix without structure, and neither too few nor too many."""
    misfit = problem.misfit
    if not isinstance(misfit, SampledMisfit) or problem.structure is not None:
        return False
    if problem.rank * (sum(problem.shape) - problem.rank) <= _TINY:
        return False
    return float(misfit.count.max()) * problem.rank**2 <= _MOST_OPERATIONS


def propagate(problem: Problem, control: Control) -> Factors:
    """The posterior means, under a prior and a noise level that are learned on the way.

    It ends when the fit is exact, or when the prediction error has stopped falling, which noise soon brings about.
    """
    problem = _without_padding(problem)
    assert isinstance(problem.misfit, SampledMisfit)
    operator, y, rank = problem.misfit.operator, double(problem.y), problem.rank
    offsets = [
        _PRIOR_OFFSET * gaussian((1, n, rank), y, 2 * problem.seed + side) for side, n in enumerate(problem.shape)
    ]
    moment = identity(offsets[0]).expand(len(y), -1, -1) / rank**0.5
    left, right = (offset @ moment.sqrt() for offset in offsets)
    ones = torch.ones_like(problem.misfit.count)
    state = _Beliefs(
        left=left,
        right=right,
        loss=problem.misfit.total_power,
        change=unknown(problem),
        prior=None,
        cavity=take_rows(right, operator.cols),
        uncertainty=operator.weigh(operator.weigh(torch.ones_like(y.real))),
        covariances=moment[:, None].expand(-1, problem.shape[1], -1, -1),
        prior_moments=(moment, moment),
        noise=_LEAST_NOISE * ones,
        calibration=ones,
        record=unknown(problem),
        idle=0 * ones,
    )
    # A new column starts with 1 / n of its power in the right direction, and about doubles that in an iteration.
    patience = math.log2(sum(problem.shape))
    exact = _EXACT**2 * problem.misfit.size.entries

    def finished(state: _Beliefs) -> Tensor:
        return (state.idle > patience) | (state.loss <= exact)

    def step(problem: Problem, state: _Beliefs) -> _Beliefs:
        problem.meter.applications += 2
        return _step(problem, state, offsets)

    state = iterate(step, problem, state, control.inner(_MAX_ITER), _MAX_ITER, finished)[1]
    return state.left.to(problem.y.dtype), state.right.to(problem.y.dtype)


def _without_padding(problem: Problem) -> Problem:
    """The problem on a list of its entries alone; that of a dense table has its holes too."""
    operator = problem.operator
    assert isinstance(operator, Sampling)
    if operator.weights is None or operator.is_sharded:
        return problem
    rows, cols, weights, y = torch.broadcast_tensors(operator.rows, operator.cols, operator.weights, problem.y)
    order = (weights > 0).byte().argsort(dim=1, descending=True, stable=True)[:, : int(problem.misfit.count.max())]
    listed = Sampling.of_checked(rows.gather(1, order), cols.gather(1, order), operator.shape)
    return replace(problem, misfit=SampledMisfit(listed.replace(weights=weights.gather(1, order)), y.gather(1, order)))


def _step(problem: Problem, state: _Beliefs, offsets: list[Tensor]) -> _Beliefs:
    """Update the beliefs about the left factor, then the right, then the noise."""
    operator, y = problem.operator, double(problem.y)
    assert isinstance(operator, Sampling)
    means, moments, cavity, uncertainty = state.factors, state.prior_moments, state.cavity, state.uncertainty
    covariances = state.covariances, state.covariances
    for side in (0, 1):
        index, weights = operator.index(side), 1 / (state.noise[:, None] + uncertainty)
        design = operator.weigh(cavity.movedim(2, 0)).movedim(0, 2)  # (B, m, r)

        # Each row's belief, from the prior and all of its entries.
        precision = inverse(moments[side]).conj()
        normal, linear = _row_sums(operator, side, design, weights, y)
        inverses = invert_each(normal + precision[:, None]).contiguous()
        mean = times_rows(inverses, linear + offsets[side] @ cholesky(precision, jitter_for(precision)).mT)
        means, covariances = with_side(means, side, mean), with_side(covariances, side, inverses.conj())

        # The same without each entry in turn, by the Sherman-Morrison formula.
        rows, gain = take_rows(mean, index), _times_own_row(inverses, index, design.conj())
        variance = (design * gain).real.sum(-1)
        inflation = 1 / (1 - weights * variance).clamp(min=jitter_for(design))
        error = (y - (design * rows).sum(-1)) * inflation
        cavity = rows - gain * (weights * error)[..., None]
        both = sample(covariances[0].flatten(2), covariances[1].flatten(2), operator.rows, operator.cols).real
        uncertainty = variance * inflation + operator.weigh(operator.weigh(both))

        # EM would take hundreds of iterations to shrink the prior of a column that is far weaker than the first.
        # Such a prior predicts errors that are too large, so the covariances are scaled by what was observed.
        unresolved = state.calibration.sqrt()[:, None, None] * covariances[side].sum(1)
        moments = with_side(moments, side, (gram(mean) + unresolved) / mean.shape[1])

    # The noise takes a step towards the maximum of the likelihood of the prediction errors.
    weights = weights / inflation
    if operator.weights is not None:
        weights = weights * (operator.weights > 0)
    standardised = weights * power(error)
    total, squares, slope = operator.total(torch.stack([weights, standardised, weights * standardised]).sum(-1))
    typical = ratio(squares, total)
    loss = typical * problem.misfit.count
    progress = loss < _PROGRESS * state.record
    left, right = choose(loss <= state.record, means, state.factors)
    return _Beliefs(
        left=left,
        right=right,
        loss=loss,
        change=state.change,
        prior=None,
        cavity=cavity,
        uncertainty=uncertainty,
        covariances=covariances[1],
        prior_moments=moments,
        noise=torch.maximum(state.noise * ratio(slope, total), _LEAST_NOISE * typical),
        calibration=ratio(squares, problem.misfit.count),
        record=torch.where(progress, loss, state.record),
        idle=torch.where(progress, 0, state.idle + 1),
    )


def _chunk_length(vectors: Tensor) -> int:
    return max(1, _CHUNK // (len(vectors) * vectors.shape[-1] ** 2))


def _row_sums(operator: Sampling, side: int, design: Tensor, weights: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's weighted normal equations, (B, n, r, r) and (B, n, r)."""
    (problems, _, rank), rows = design.shape, operator.shape[side]
    index = operator.index(side) + rows * torch.arange(problems, device=y.device)[:, None]
    parts = index, design.conj() * weights[..., None], torch.cat([design, y[..., None]], -1)
    sums = design.new_zeros(problems * rows, rank * (rank + 1))
    for where, first, second in zip(*(part.split(_chunk_length(design), 1) for part in parts), strict=True):
        sums.index_add_(0, where.flatten(), (first[..., None] * second[..., None, :]).flatten(2).flatten(0, 1))
    sums = operator.total(sums).view(problems, rows, rank, rank + 1)
    return sums[..., :rank], sums[..., rank]


def _times_own_row(matrices: Tensor, index: Tensor, vectors: Tensor) -> Tensor:
    """Each entry's vector (B, m, r) times the matrix (B, n, r, r) of its row."""
    length, rank = _chunk_length(vectors), vectors.shape[-1]
    chunks = zip(index.split(length, 1), vectors.split(length, 1), strict=True)
    flat, ones = matrices.flatten(2), vectors.new_ones(rank)
    return torch.cat([(take_rows(flat, i).unflatten(2, (rank, rank)) * v[:, :, None]) @ ones for i, v in chunks], 1)
