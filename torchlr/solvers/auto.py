"""method="auto": cheap sweeps while they pay, then Gauss-Newton."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.core.status import Status
from torchlr.linalg.batches import choose, select
from torchlr.linalg.factors import Factors
from torchlr.model.problem import Problem
from torchlr.solvers import gauss_newton
from torchlr.solvers.adls import ADLS
from torchlr.solvers.als import ALS, MAX_ITER, SweepState, best_relaxation
from torchlr.solvers.driver import Control, Method, iterate
from torchlr.solvers.gauss_newton import GaussNewton
from torchlr.solvers.solution import Solution

_WINDOW, _PROGRESS = 10, 0.2  # sweeps pay while ten of them cut their step to a fifth
_SCARCE = 2  # measurements for each degree of freedom, below which sweeps may settle in a wrong minimum
_SEARCH_BUDGET = 2**30  # of m r^3: the largest problem worth a search that may find nothing better


@dataclass(frozen=True)
class RelaxedSweeps(Method):
    """Over-relaxed ALS alone."""

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        return relaxed_sweeps(problem, init, control, patient=True)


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
            return relaxed_sweeps(problem, init, control, patient=True)
        fit = relaxed_sweeps(problem, init, control, patient=False)
        if control.monitor.stopped or not fit.history.shape[-1]:
            return fit
        left = fit.iterations if control.spent is None else fit.iterations + control.spent
        has_time = left < (MAX_ITER if control.max_iter is None else control.max_iter)
        stalled = (fit.status == Status.MAX_ITER) & has_time
        index = (stalled | (_may_be_local(problem, fit) & has_time)).nonzero()[:, 0]
        if not len(index):
            return fit
        return _second_opinion(problem, fit, index, stalled[index], control)


@dataclass(kw_only=True)
class _WatchedState(SweepState):
    """`recent` (B, window) holds the last sweeps' movements, oldest first."""

    recent: Tensor
    stalled: Tensor


def relaxed_sweeps(problem: Problem, init: Factors | None, control: Control, patient: bool) -> Solution:
    """Over-relaxed ALS. Unless `patient`, a problem whose sweeps have stopped paying ends early."""
    als, control = ALS(), control.for_model(problem.model)

    def step(problem: Problem, state: _WatchedState) -> _WatchedState:
        assert state.prior is not None
        new = als.step(
            problem,
            state,
            best_relaxation(state.prior.degrees_of_freedom(problem.misfit, problem.rank), problem.misfit.count),
        )
        far = new.moved > 10 * control.threshold(problem.relative(new.loss), new.left.dtype)
        stalled = far & (new.moved > _PROGRESS * state.recent[:, 0])
        if problem.ridge is None:  # what is slow may be the prior, which Gauss-Newton steps learn no faster
            stalled &= _searchable(problem)
        recent = torch.cat([state.recent[:, 1:], new.moved[:, None]], -1)
        return _WatchedState(**vars(new), recent=recent, stalled=stalled)

    first = als.start(problem, init)
    state = _WatchedState(**vars(first), recent=first.moved[:, None].expand(-1, _WINDOW), stalled=first.moved < 0)
    return iterate(step, problem, state, control, MAX_ITER, None if patient else lambda state: state.stalled)[0]


def _searchable(problem: Problem) -> Tensor:
    """Whether a lower residual would mean a better fit, and the search is affordable."""
    count = problem.misfit.count
    affordable = count * problem.rank**3 <= _SEARCH_BUDGET
    return (count > 1.1 * problem.degrees_of_freedom()) & (affordable | (problem.ridge is not None))


def _may_be_local(problem: Problem, fit: Solution) -> Tensor:
    """Whether what the sweeps left unexplained may not be noise."""
    count = problem.misfit.count
    scarce = count < _SCARCE * problem.degrees_of_freedom()
    supported = None if fit.prior is None else fit.prior.supported_rank(problem.misfit)
    if supported is not None:  # weak columns may have been taken for noise
        scarce |= (count < 1.5 * _SCARCE * problem.degrees_of_freedom()) & (supported < problem.rank)
    inexact = ~problem.is_exact(fit.history[:, -1])
    return inexact & scarce & (count * problem.rank**3 <= _SEARCH_BUDGET) & _searchable(problem)


def _second_opinion(problem: Problem, fit: Solution, index: Tensor, stalled: Tensor, control: Control) -> Solution:
    """Search afresh for the problems at `index`, and go on by Gauss-Newton with those that stalled or found better."""
    newton = GaussNewton()
    part = problem if len(index) == len(problem.y) else problem.select(index)
    mine = select(fit, index)
    state = replace(gauss_newton.start(part, mine.factors), left=mine.left, right=mine.right, prior=mine.prior)
    better = _searchable(part)
    if better.any():
        found = gauss_newton.start(part, newton.search(part, control))
        assert mine.prior is not None
        if mine.prior.deviation is None:
            better &= gauss_newton.objective(part, found.factors) < 0.999 * gauss_newton.objective(part, mine.factors)
        else:  # an unregularised fit always leaves less, so it must leave far less
            better &= found.loss < 0.1 * mine.prior.deviation**2 * (part.misfit.count - part.degrees_of_freedom())
        state = choose(better, found, state)
    keep = (better | stalled).nonzero()[:, 0]
    if not len(keep):
        return fit
    if len(keep) < len(index):
        part, state, mine, index = part.select(keep), select(state, keep), select(mine, keep), index[keep]
    budget = replace(control, max_iter=control.max_iter or MAX_ITER)
    finished = newton.finish(part, state, budget.following(fit, index))
    return fit.merged(index, finished.after(mine.iterations, mine.history))
