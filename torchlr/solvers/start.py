"""Starting points."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.backends.misfit import ROUGH
from torchlr.backends.penalty import Penalty
from torchlr.linalg.batches import choose, per_problem
from torchlr.linalg.cg import conjugate_gradient
from torchlr.linalg.factors import (
    Factors,
    balancing,
    column_power,
    gram,
    jitter_for,
    negligible,
    power,
    ratio,
    rebased,
    safe_sqrt,
    with_side,
)
from torchlr.linalg.svd import truncated_svd
from torchlr.model.noise_edge import noise_edge
from torchlr.model.offsets import OFFSETS
from torchlr.model.priors.base import PriorState
from torchlr.model.problem import Problem
from torchlr.solvers.relaxation import best_relaxation

_FEW_ENTRIES, _FEW_OPERATIONS = 2**18, 2**28  # wrong minima grow rare with size, and sweeps dear
_ROUGH_SVD_SWEEPS = 3  # A*(y) is far from X, so its singular vectors need not be exact
_FIRST_RIDGE, _COOLING = 0.25, 0.9  # of the residual's noise edge; and the share of that which each step keeps
_RIDGE_SWEEPS = 2
# The first sweeps of a small problem go without the bookkeeping, which on a tiny one costs five times the sweep.
_BARE_SWEEPS, _TINY_BARE_SWEEPS, _TINY = 3, 6, 2**12  # the last is in cells of X
_STILL_FALLING = 0.25  # of the loss before the last third of those sweeps


def falling_ridge(problem: Problem, loss: Tensor, steps: Tensor | int) -> Tensor:
    """(B,): the ridge of a start that has taken so many `steps` and leaves this `loss`.

    A weak ridge lets a row with few entries fit the start's mistakes by growing huge, and it seldom comes back. This
    one holds back what the residual could pass for noise, and vanishes with it.
    """
    deviation = safe_sqrt(ratio(loss, problem.misfit.count))
    return (_FIRST_RIDGE * _COOLING**steps * noise_edge(problem.misfit) * deviation).to(problem.scale.dtype)


def extended(problem: Problem, factors: Factors | None, columns: int) -> Factors:
    """`factors` with more columns: the residual's leading right singular vectors, and left ones fitted to them."""
    width = 0 if factors is None else factors[0].shape[-1]
    return _with_directions(problem, factors, problem.misfit.directions(factors, columns, problem.seed + width))


def _with_directions(problem: Problem, factors: Factors | None, directions: Tensor) -> Factors:
    """`factors` with the orthonormal `directions` as further right columns, and the left factor refitted."""
    (n1, n2), columns, arranged = problem.shape, directions.shape[-1], problem.misfit.passes.arranged
    right = directions * n2**0.5
    del directions  # a large problem's memory peaks here
    # As if half of the residual were noise: a row with few measurements then stays near where it was.
    if factors is None:
        right, ridge = arranged(right), right.real.new_full((len(right), 1, 1), columns / 2)
        return problem.misfit.ridge_fit(0, (right.new_zeros(len(right), n1, columns), right), ridge), right
    right = arranged(torch.cat([factors[1], right], -1))
    weight, left = power(right).mean(1, keepdim=True) * (columns / 2), pad(factors[0], (0, columns))
    penalty = Penalty(precision=weight, linear=arranged(weight * left))
    return problem.misfit.solve(0, (left, right), penalty, ROUGH)[0], right


def annealed(problem: Problem, first: Factors, sweeps: int) -> Factors:
    """A start for sampled entries: so many `sweeps` under the falling ridge, from factors with columns to spare.

    In a wrong minimum two parts of the matrix disagree on the basis, and such a column lets one turn to the other.
    """
    rank = problem.rank
    factors = first
    for sweep in range(sweeps):
        factors = _swept(problem, _even(factors), [falling_ridge(problem, problem.misfit.loss(factors), sweep)])
    right = _balanced(problem, factors)[1][..., :rank]
    # The ridges shrink weak columns, perhaps to nothing, so only the directions are kept.
    right = torch.where(column_power(right)[:, None] > negligible(problem.scale), right, first[1][..., :rank])
    return _with_directions(problem, None, ratio(right, safe_sqrt(column_power(right))[:, None]))


def _balanced(problem: Problem, factors: Factors) -> Factors:
    change = balancing((gram(factors[0]), gram(factors[1])), jitter_for(factors[0]))[0]
    if problem.operator.is_sharded:  # an SVD may pick other signs on another machine, so all take the first's basis
        both = torch.stack(change, 1)
        first, second = problem.operator.pooled(both.flatten(1))[:, : both[0].numel()].reshape(both.shape).unbind(1)
        change = first, second
    return rebased(factors, change)


def _even(factors: Factors) -> Factors:
    """The same matrix with each column as long in one factor as in the other, for which a ridge is meant."""
    sizes = [column_power(factor)[:, None] + negligible(factor) for factor in factors]
    stretch = (sizes[1] / sizes[0]) ** 0.25
    return factors[0] * stretch, factors[1] / stretch


def _swept(problem: Problem, factors: Factors, ridges: Sequence[Tensor], relaxation: Tensor | None = None) -> Factors:
    """The factors after a bare sweep at each of these `ridges` (B,), with no balancing and no stopping test."""
    reach = None if relaxation is None else relaxation[:, None, None].to(factors[0].dtype)
    for ridge in ridges:
        problem.meter.applications += 2
        for side in (1, 0):
            new = problem.misfit.ridge_fit(side, factors, ridge.view(-1, 1, 1))
            factors = with_side(factors, side, new if reach is None else torch.lerp(factors[side], new, reach))
    return factors


def _is_small(problem: Problem) -> bool:
    """Whether this is a plain completion whose sweeps cost so little that its start may take several."""
    misfit, width = problem.misfit, problem.rank + 1
    if problem.structure is not None or not misfit.splits_by_row:
        return False
    most_entries = min(_FEW_ENTRIES, _FEW_OPERATIONS / width**2 - sum(problem.shape) * width)
    return math.prod(problem.shape) <= most_entries or float(misfit.count.max()) <= most_entries


def _settled(problem: Problem, factors: Factors) -> tuple[Factors, Tensor | bool]:
    """A small completion's start after some bare, over-relaxed sweeps; and whether it is still rough, (B,).

    In place of a learned prior they take a ridge in step with the residual. If that keeps falling fast it is not yet
    noise, and the ridge may have crushed a weak column, so the sweeps are thrown away.
    """
    misfit, rank, prior = problem.misfit, problem.rank, problem.model.prior
    sweeps = _TINY_BARE_SWEEPS if math.prod(problem.shape) <= _TINY else _BARE_SWEEPS
    relaxation = best_relaxation([rank * (n - rank / 2) for n in problem.shape], misfit.count)
    if problem.ridge is not None:
        # The ridge alone would take many sweeps to balance the factors, and until then X is not at its minimum.
        factors = _balanced(problem, _swept(problem, _even(factors), [problem.ridge] * (sweeps // 2), relaxation))
        return _swept(problem, factors, [problem.ridge] * (sweeps * 2 // 3), relaxation), False
    if prior.searching or problem.model.has_offsets:
        return factors, True
    swept, losses = factors, []
    for count in (sweeps * 2 // 3, sweeps // 3):
        losses.append(misfit.loss(swept))
        ridge = ratio(losses[-1], (misfit.count * misfit.total_power / rank).sqrt()).to(problem.scale.dtype)
        swept = _swept(problem, _even(swept), [ridge] * count, relaxation)
    rough = misfit.loss(swept) <= _STILL_FALLING * losses[-1]
    return choose(rough, factors, swept), rough


def least_squares_parameters(problem: Problem) -> Tensor:
    """The paper's h0: the structure's best fit to y with no rank constraint; of several, the least in norm."""
    structure, design = problem.model.linear, problem.parameter_map
    assert structure is not None
    target = design.adjoint(problem.y[:, None])

    def normal(h: Tensor) -> Tensor:
        return design.adjoint(design.forward(h))

    if design.samples is not None:
        return ratio(target, normal(torch.ones_like(target)).real)[:, 0]
    tol = 100 * torch.finfo(target.dtype).eps
    return conjugate_gradient(normal, target, structure.normalise, tol=tol, max_steps=300)[:, 0]


def rescaled(problem: Problem, factors: Factors) -> Factors:
    """The multiple of X that fits y best. A back-projection of few measurements is far too small."""
    image = problem.operator.apply(*factors)
    along = problem.operator.total((image.conj() * problem.y).real.sum(-1))
    root = per_problem(ratio(along.abs(), problem.misfit.squares(image)).sqrt().to(along.dtype), factors[0])
    return factors[0] * root, factors[1] * root


def at_zero(problem: Problem) -> Problem:
    """The least-squares problem that a start fits: the likelihood's working problem at X = 0."""
    if problem.model.likelihood.is_quadratic:
        return problem
    left, right = (problem.like.new_zeros(len(problem.like), n, 1) for n in problem.shape)
    return problem.reweighted((left, right))


def first_iterate(problem: Problem, init: Factors | None) -> tuple[Factors, Tensor, PriorState]:
    """The factors that sweeps begin with, their loss, and the prior's state."""
    if init is None:
        problem = at_zero(problem)
    factors = starting_factors(problem, init)
    rough: Tensor | bool = init is None
    if init is None and _is_small(problem):
        factors, rough = _settled(problem, factors)
    factors = problem.with_offsets(factors)
    loss = problem.misfit.loss(factors)
    factors, prior = problem.start_prior(factors, loss, rough=rough)
    return factors, loss, prior


def starting_factors(problem: Problem, init: Factors | None) -> Factors:
    """The `spectral` start, or `init` without the rows that nothing measures: with no ridge they would never move."""
    if init is None:
        return spectral(problem)
    init = widened(problem, init)
    if problem.structure is not None or problem.ridge is None or problem.model.has_offsets:
        return init
    rows, cols = (sums[..., None] > 0 for sums in problem.misfit.weight_sums)
    return init[0] * rows, init[1] * cols


def widened(problem: Problem, factors: Factors) -> Factors:
    """`extended` to the problem's rank, under the noise levels of an earlier fit and with its offsets.

    A search for the rank leaves this to the method, so that it holds no copy of the wider factors.
    """
    if factors[0].shape[-1] >= problem.rank:
        return factors
    prior, extra = problem.model.prior, OFFSETS * problem.model.has_offsets
    weighted = problem.reweighted(factors, prior.earlier)
    left, right = extended(weighted, factors, problem.rank - factors[0].shape[-1])
    left[..., :extra] = factors[0][..., :extra]
    return left, right


def spectral(problem: Problem) -> Factors:
    """The truncated SVD of S(h0) for a linear structure, else of A*(y); for sampled entries, a robust form of it."""
    structure, sizes = problem.model.linear, (problem.shape, problem.rank)
    if structure is not None:
        factors = truncated_svd(structure.matrix(least_squares_parameters(problem)), *sizes, problem.y, problem.seed)
    elif _is_small(problem):  # at rank 1, the rows may have too few entries to feed a second column
        width = min(problem.rank + (problem.rank > 1), *problem.shape)
        return annealed(problem, extended(problem, None, width), _RIDGE_SWEEPS)
    elif problem.misfit.splits_by_row:
        return extended(problem, None, problem.rank)
    else:
        factors = truncated_svd(problem.misfit.residual(None), *sizes, problem.y, problem.seed, _ROUGH_SVD_SWEEPS)
    return rescaled(problem, factors)
