"""method="auto": cheap sweeps while they pay, then Gauss-Newton."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.core.status import Status
from torchlr.linalg.batches import select
from torchlr.linalg.factors import Factors
from torchlr.model.learned_prior import LearnedPrior
from torchlr.model.problem import Problem
from torchlr.solvers.adls import ADLS
from torchlr.solvers.als import ALS, MAX_ITER, SweepState
from torchlr.solvers.driver import Control, Method, iterate
from torchlr.solvers.gauss_newton import GaussNewton, objective, part_of, projects
from torchlr.solvers.relaxation import best_relaxation
from torchlr.solvers.second_opinion import always_in_doubt, in_doubt, second_opinion, worth_searching
from torchlr.solvers.solution import Solution

_WINDOW, _PROGRESS = 10, 0.2  # sweeps pay while ten of them cut their step to a fifth
_TRIAL_SWEEPS = 50  # sweeps that converge at all take half as many
_NEARLY_THERE = 10  # times the tolerance: from such a step even slow sweeps soon converge
# Of the residual. Under a learned prior a smaller step is the prior's drift, which Gauss-Newton follows no faster.
_DRIFT = 0.1


@dataclass(frozen=True)
class RelaxedSweeps(Method):
    """Over-relaxed ALS alone. A problem ends early once `until` holds for it and its states around a sweep."""

    until: Callable[[Problem, SweepState, SweepState], Tensor] | None = None

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        def step(problem: Problem, state: _WatchedState) -> _WatchedState:
            new = _sweep(problem, state)
            return new if self.until is None else replace(new, stalled=self.until(problem, state, new))

        first, control = [_first_state(problem, init)], control.for_model(problem.model)
        del init  # neither it nor the first state may stay in memory during the sweeps
        return iterate(step, problem, first.pop(), control, MAX_ITER, lambda state: state.stalled)[0]


@dataclass(frozen=True)
class SweepsThenADLS(Method):
    """ADLS from a fit without the structure: a projection that is not convex locks in a rough start's mistakes."""

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        if init is None:
            init = SweepsThenNewton().solve(problem.with_model(structure=None), None, control.inner(MAX_ITER)).factors
        return ADLS().solve(problem, init, control)


@dataclass(frozen=True)
class SweepsThenNewton(Method):
    """Over-relaxed ALS, then Gauss-Newton for the problems where that stalls or may have found a wrong minimum."""

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        if control.tol == 0:
            return RelaxedSweeps().solve(problem, init, control)
        fit, swept = _watched_sweeps(problem, init, control.for_model(problem.model))
        if control.monitor.stopped or not fit.history.shape[-1]:
            return fit
        if problem.ridge is not None and len(index := _stalled(fit, control).nonzero()[:, 0]):
            fit = _after_runaways(problem, fit, index, control)
        stalled, doubt = _stalled(fit, control), in_doubt(problem, fit) & _has_time(fit, control)
        index = (stalled | doubt).nonzero()[:, 0]
        if not len(index):
            return fit

        part, stalled, doubt = part_of(problem, index), stalled[index], doubt[index]
        state, better = second_opinion(part, select(fit, index), doubt, stalled, control)
        # A search that finds nothing better under a learned prior shows that the sweeps were only slow.
        by_sweeps = stalled & doubt & ~better & (problem.ridge is None)
        budget = replace(control, max_iter=control.max_iter or MAX_ITER)
        if len(these := ((stalled | better) & ~by_sweeps).nonzero()[:, 0]):
            following = budget.following(fit, index[these])
            rest = GaussNewton().descend(part_of(part, these), select(state, these), following)[0]
            fit = _continued(fit, index[these], rest)
        if len(these := index[by_sweeps]):
            following = budget.following(fit, these).for_model(problem.model)
            rest = iterate(_sweep, part_of(problem, these), select(swept, these), following, MAX_ITER)[0]
            fit = _continued(fit, these, rest)
        return fit


def _has_time(fit: Solution, control: Control) -> Tensor:
    used = fit.iterations if control.spent is None else fit.iterations + control.spent
    return used < (MAX_ITER if control.max_iter is None else control.max_iter)


def _stalled(fit: Solution, control: Control) -> Tensor:
    return (fit.status == Status.MAX_ITER) & _has_time(fit, control)


def _after_runaways(problem: Problem, fit: Solution, index: Tensor, control: Control) -> Solution:
    """Sweep the stalled problems at `index` again, from a fit under the learned prior, and keep what is better.

    Under a weak ridge a few rows with few entries can fit the start's mistakes by growing without bound. That prior
    holds them back, and on a large problem all its sweeps cost less than one Gauss-Newton step.
    """
    if not problem.misfit.splits_by_row or projects(problem):
        return fit
    part, inner = part_of(problem, index), control.inner(_TRIAL_SWEEPS)
    held = RelaxedSweeps().solve(part.with_model(prior=LearnedPrior()), None, inner).factors
    found = _watched_sweeps(part, held, inner)[0].factors
    better = (objective(part, found) < objective(part, select(fit.factors, index))).nonzero()[:, 0]
    if not len(better):
        return fit
    rest = _watched_sweeps(part_of(part, better), select(found, better), control.following(fit, index[better]))[0]
    return _continued(fit, index[better], rest)


def _continued(fit: Solution, index: Tensor, rest: Solution) -> Solution:
    return fit.merged(index, rest.after(fit.iterations[index], fit.history[index]))


@dataclass(kw_only=True)
class _WatchedState(SweepState):
    """The state between over-relaxed sweeps.

    Attributes:
        recent: (B, window) the last sweeps' movements, oldest first.
        stalled: (B,) whether the sweeps have stopped paying.
        drift: (B,) the share of the residual below which a slow step is no stall.
        relaxation: (B,) that of the start.
    """

    recent: Tensor
    stalled: Tensor
    drift: Tensor
    relaxation: Tensor


def _relaxation(problem: Problem, state: SweepState) -> Tensor:
    assert state.prior is not None
    degrees = state.prior.degrees_of_freedom(problem.misfit, problem.rank)
    return best_relaxation(degrees, problem.misfit.count).to(problem.scale.dtype)


def _first_state(problem: Problem, init: Factors | None) -> _WatchedState:
    first = ALS().start(problem, init)
    drift = torch.zeros_like(first.moved)
    if problem.ridge is None:
        drift = torch.where(always_in_doubt(problem), drift, torch.where(worth_searching(problem), _DRIFT, torch.inf))
    return _WatchedState(
        **vars(first),
        recent=first.moved[:, None].expand(-1, _WINDOW),
        stalled=first.moved < 0,
        drift=drift,
        relaxation=_relaxation(problem, first),
    )


def _sweep(problem: Problem, state: _WatchedState) -> _WatchedState:
    """One sweep of over-relaxed ALS."""
    new = ALS().step(problem, state, _relaxation(problem, state) if problem.ridge is None else state.relaxation)
    return replace(state, **vars(new))


def _watched_sweeps(problem: Problem, init: Factors | None, control: Control) -> tuple[Solution, _WatchedState]:
    """Sweeps that end early for a problem once they have stopped paying."""
    numbers = itertools.count()

    def step(problem: Problem, state: _WatchedState) -> _WatchedState:
        new = _sweep(problem, state)
        new.recent = torch.cat([state.recent[:, 1:], new.moved[:, None]], -1)
        if next(numbers) >= _WINDOW:
            residual = problem.relative(new.loss)
            least = _NEARLY_THERE * control.threshold(residual, new.left.dtype)
            if problem.ridge is None:
                least = torch.maximum(least, state.drift * residual)
            new.stalled = new.moved > torch.maximum(least, _PROGRESS * state.recent[:, 0])
        return new

    return iterate(step, problem, _first_state(problem, init), control, MAX_ITER, lambda state: state.stalled)
