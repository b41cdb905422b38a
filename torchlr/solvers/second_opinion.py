"""When the sweeps of method="auto" may have ended in the wrong place, and the search for a better one."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from torchlr.core.status import Status
from torchlr.linalg.batches import choose, merge, select
from torchlr.linalg.factors import Factors, power, ratio
from torchlr.model.learned_prior import LearnedPrior
from torchlr.model.priors import Ridge
from torchlr.model.problem import Problem
from torchlr.solvers import gauss_newton
from torchlr.solvers.als import ALS
from torchlr.solvers.driver import Control
from torchlr.solvers.gauss_newton import DampedState, GaussNewton, objective, part_of
from torchlr.solvers.solution import Solution

# Measurements for each degree of freedom. Below the first, noise can be fitted too, so a lower residual proves
# nothing. Below the second, sweeps may settle in a wrong minimum; below the third, take a weak column for noise.
_FEWEST, _SCARCE, _MAY_LOSE_A_COLUMN = 1.1, 2, 3
_TINY = 16  # degrees of freedom: too few measurements to learn noise from, so an exact fit is taken if there is one
_SEARCH_BUDGET = 2**30  # of m r^3: the largest problem worth a search that may find nothing better
_WEAK_COLUMNS = 0.2  # of the data's variance: a larger residual is not made of weak columns
_BELOW_REAL_NOISE = 1e-3  # of that variance: above it, uneven noise marks a real table, and not a lost column
_NEARLY_EXACT = 1e-2  # a relative residual that real noise seldom leaves
_UNEVEN = 3  # the variance of the rows' counts over their mean, which is 1 for entries drawn uniformly
_PROBE_STEPS, _VALLEY = 10, 0.99  # steps that take the objective below this share show that the sweeps were far off
_WEAK_RIDGE = 0.05  # of `noise_ridge`: a stronger one closes the valleys that lead a fit astray
_BETTER = 0.999  # of the objective: a smaller gain is the same minimum
_FAR_LESS = 0.1  # of the loss that the learned noise accounts for


def worth_searching(problem: Problem) -> Tensor:
    """Whether a lower residual would mean a better fit, and a search that may find none is affordable, (B,).

    The searches know nothing of offsets and features, so they could only lose to a fit that has them.
    """
    plain = not (problem.model.has_offsets or problem.model.prior.has_features)
    return _overdetermined(problem) & (problem.misfit.count * problem.rank**3 <= _SEARCH_BUDGET) & plain


def always_in_doubt(problem: Problem) -> Tensor:
    """Whether the measurements are so few that sweeps may miss even a strong column, (B,).

    They must be few everywhere. Ratings and the like have heavy rows and columns, among which it would be found.
    """
    scarce = worth_searching(problem) & (problem.misfit.count < _SCARCE * problem.degrees_of_freedom())
    for side in (0, 1):
        if (counts := problem.misfit.entries_per_row(side)) is not None:
            mean = counts.mean(-1, keepdim=True)
            scarce = scarce & ((counts - mean).square().mean(-1) < _UNEVEN * mean[:, 0])
    return scarce


def in_doubt(problem: Problem, fit: Solution) -> Tensor:
    """Whether what the sweeps left unexplained may not be noise, (B,)."""
    residual, needed = fit.history[:, -1], torch.full_like(problem.misfit.count, _SCARCE)
    supported = None if fit.prior is None else fit.prior.supported_rank(problem.misfit)
    if supported is not None:
        needed = torch.where(supported < problem.rank, _MAY_LOSE_A_COLUMN, needed)
    few = problem.misfit.count < needed * problem.degrees_of_freedom()
    doubt = few & worth_searching(problem) & ~problem.is_exact(residual)
    prior = problem.model.prior
    if isinstance(prior, LearnedPrior) and prior.earlier is not None:  # the rank was chosen to leave only noise
        doubt &= fit.status == Status.MAX_ITER
    if not doubt.any():
        return doubt
    unexplained = ratio(residual.square(), _centred_share(problem))
    weak = unexplained < _WEAK_COLUMNS
    if fit.prior is not None and (levels := fit.prior.noise_weights) is not None:
        weak &= ((levels[0] == 1).all(1) & (levels[1] == 1).all(1)) | (unexplained < _BELOW_REAL_NOISE)
    return doubt & (weak | always_in_doubt(problem))


def second_opinion(
    problem: Problem, fit: Solution, doubt: Tensor, stalled: Tensor, control: Control
) -> tuple[DampedState, Tensor]:
    """The state from which Gauss-Newton is to go on, and (B,) where a search has bettered the fit.

    The problems in `doubt` get a fresh start. A stall is most often a slow descent to the right minimum, so under a
    fixed ridge it leads to a search only if a few Gauss-Newton steps show otherwise.
    """
    assert fit.prior is not None
    newton, learned = GaussNewton(), problem.ridge is None
    state = replace(gauss_newton.start(problem, fit.factors), left=fit.left, right=fit.right, prior=fit.prior)
    better = torch.zeros_like(doubt)

    def offer(where: Tensor, search: Callable[[Problem, Factors], Factors]) -> None:
        nonlocal state, better
        if len(index := where.nonzero()[:, 0]) and not control.monitor.stopped:
            part, mine = part_of(problem, index), select(state, index)
            found = gauss_newton.start(part, search(part, mine.factors))
            wins = _is_better(part, found, mine)
            state = merge(state, index, choose(wins, found, mine))
            better = better.index_copy(0, index, better[index] | wins)

    def afresh(part: Problem, _: Factors) -> Factors:
        if not learned:
            return newton.first_guess(part, control)
        unpenalised = part.with_model(prior=Ridge(torch.zeros_like(part.scale)))
        if _is_tiny(part):
            return newton.search(unpenalised, control)
        return _polished(unpenalised, newton.first_guess(part, control), control)

    offer(doubt | learned, afresh)
    if problem.ridge is None or problem.model.has_offsets:
        return state, better

    weak = problem.ridge < _WEAK_RIDGE * gauss_newton.noise_ridge(problem, state.loss)
    suspect = stalled & weak & _overdetermined(problem) & ~problem.is_exact(problem.relative(state.loss))
    if not len(index := suspect.nonzero()[:, 0]):
        return state, better
    part, before = part_of(problem, index), select(state, index)
    probe, after = newton.descend(part, before, control.inner(_PROBE_STEPS))
    state = merge(state, index, after)
    far = objective(part, after.factors) < _VALLEY * objective(part, before.factors)
    lost = suspect.index_copy(0, index, far & (probe.status == Status.MAX_ITER))
    if gauss_newton.projects(problem):
        offer(lost, lambda part, factors: newton.restart(part, factors, control))
    else:
        offer(lost & ~doubt, afresh)
    return state, better


def _polished(problem: Problem, factors: Factors, control: Control) -> Factors:
    """The factors after a few steps where they nearly fit: a very weak column may not have left zero yet.

    The damping of Gauss-Newton holds back the very weakest, so sweeps follow, to which a column's size is nothing.
    """
    index = (problem.relative(problem.misfit.loss(factors)) < _NEARLY_EXACT).nonzero()[:, 0]
    if not len(index):
        return factors
    part, inner = part_of(problem, index), control.inner(_PROBE_STEPS)
    stepped = GaussNewton().solve(part, select(factors, index), inner).factors
    return merge(factors, index, ALS().solve(part, stepped, inner).factors)


def _is_better(problem: Problem, found: DampedState, mine: DampedState) -> Tensor:
    assert mine.prior is not None
    if mine.prior.deviation is None:
        return objective(problem, found.factors) < _BETTER * objective(problem, mine.factors)
    # An unregularised fit always leaves less, so it must leave far less.
    spare = problem.misfit.count - problem.degrees_of_freedom()
    exact = problem.is_exact(problem.relative(found.loss))
    return exact | (found.loss < _FAR_LESS * mine.prior.deviation**2 * spare)


def _is_tiny(problem: Problem) -> bool:
    return problem.rank * (sum(problem.shape) - problem.rank) <= _TINY


def _overdetermined(problem: Problem) -> Tensor:
    """Whether a lower residual would mean a better fit."""
    count, degrees = problem.misfit.count, problem.degrees_of_freedom()
    return count >= degrees if _is_tiny(problem) else count > _FEWEST * degrees


def _centred_share(problem: Problem) -> Tensor:
    """The share of the measurements' power that no constant matrix explains."""
    misfit = problem.misfit
    constant = problem.operator.apply(*(misfit.like.new_ones(len(misfit.like), n, 1) for n in problem.shape))
    along = problem.operator.total((constant.conj() * problem.y).sum(-1))
    return 1 - ratio(power(along), misfit.squares(constant) * misfit.total_power)
