"""The one policy against wrong minima: further starts, judged by the objective, within a budget (docs/methods.md)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchlr.core.status import Status
from torchlr.linalg.batches import merge, select
from torchlr.linalg.factors import Factors, gaussian, with_side
from torchlr.model.pattern import is_uneven
from torchlr.model.problem import Problem
from torchlr.solvers import gauss_newton
from torchlr.solvers.als import ALS
from torchlr.solvers.doubt import VERY_SCARCE, has_stray_rows, is_unpenalised, may_lack_a_column
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.gauss_newton import GaussNewton
from torchlr.solvers.propagation import affords_propagation
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import annealed, at_zero
from torchlr.solvers.sweeps import RelaxedSweeps

# A solve at one rank may apply the operator as often as so many multiplications allow, but within these limits.
_OPERATIONS, _FEWEST_APPLICATIONS, _MOST_APPLICATIONS = 2**33, 2000, 20_000
_APPLICATIONS_AN_ITERATION = 20  # a caller's `max_iter` raises the budget to this
_MOST_STARTS = 12
# Applications. With no penalty, or next to no spare measurements, two starts often agree on a minimum that is not the
# best, so the search goes on for this long.
_LEAST_SEARCH, _LEAST_SCARCE_SEARCH = 200, 4000
_SAME_MINIMUM = 1e-3  # nats a measurement: 0.1% of the residual, by which the tracking literature counts a success
_PROBE_STEPS = 10  # of Gauss-Newton; a descent that was merely slow has converged by then
_SPARE_COLUMNS, _ANNEALING_SWEEPS, _ANNEALING_STEPS = 2, 12, 30
_TRIAL_STEPS, _TRIAL_TOL = 120, 1e-2  # a run that needs more steps is in a wrong valley
_NEARLY_EXACT = 1e-2  # a relative residual that real noise seldom leaves

Attempt = Callable[[Problem, int, Factors, Control], Solution]
"""Descends from the start of this number, given the best factors so far."""


@dataclass(frozen=True, kw_only=True)
class Restarts(Method):
    """Descend, and where that stalls or leaves doubt, start again until the best minimum is exact or is seen twice.

    Attributes:
        newton: takes over from slow sweeps, and finishes the best fit.
        sweeps_first: whether a descent begins with sweeps, which are far cheaper while they pay.
    """

    newton: GaussNewton = field(default_factory=GaussNewton)
    sweeps_first: bool = True

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        if control.tol == 0:
            return (RelaxedSweeps() if self.sweeps_first else self.newton).solve(problem, init, control)
        meter, before, affordable = problem.meter, problem.meter.applications, _affordable(problem)
        budget = max(affordable, _FEWEST_APPLICATIONS, _APPLICATIONS_AN_ITERATION * (control.max_iter or 0))
        control, agreed = control.limited(meter, budget), control.monitor.agreed
        large = affordable < _FEWEST_APPLICATIONS
        sweeps = RelaxedSweeps(until_slow=True, patient=large)
        fit = (sweeps if self.sweeps_first else self.newton).solve(problem, init, control)
        if control.is_over or not fit.history.shape[-1]:
            return fit

        def unfinished() -> Tensor:
            return agreed((fit.status == Status.MAX_ITER) & control.has_time(fit))

        if affordable > 2 * (meter.applications - before):  # or else no further start could end
            searching = control.limited(meter, 0.75 * affordable)
            # The caller's own start is trusted where it converges.
            suspect = control.has_time(fit) & ~problem.is_exact(fit.history[:, -1]) if init is None else unfinished()
            scarce = agreed(suspect & may_lack_a_column(problem, fit))
            fit = self._finished(problem, fit, unfinished() & ~scarce, searching, _PROBE_STEPS)
            # Among the many rows of a large problem, some stray by chance.
            stray = torch.zeros_like(suspect) if large else suspect & has_stray_rows(problem, fit)
            astray = agreed(~scarce & (unfinished() | stray))
            if (scarce | astray).any():
                in_valley = astray & is_unpenalised(problem, fit) & (unfinished() | is_uneven(problem.misfit))
                in_valley = agreed(in_valley) & gauss_newton.projects(problem)
                hardest = (scarce & (problem.misfit.count < VERY_SCARCE * problem.degrees_of_freedom())).any()
                soonest = before + _LEAST_SCARCE_SEARCH if hardest and not affords_propagation(problem) else 0
                fit = self._best(self._for_few_samples, problem, fit, scarce, searching, soonest)
                fit = self._best(self._by_sweeps, problem, fit, astray & ~in_valley, searching)
                fit = self._finished(problem, fit, in_valley & unfinished(), searching, _TRIAL_STEPS)
                fit = self._best(self._by_newton, problem, fit, in_valley, searching, before + _LEAST_SEARCH)
        return self._finished(problem, fit, unfinished(), control)

    def _finished(
        self, problem: Problem, fit: Solution, where: Tensor, control: Control, steps: int | None = None
    ) -> Solution:
        """The fit after Gauss-Newton has gone on from it for the problems `where`, for at most so many `steps`."""
        if not len(index := where.nonzero()[:, 0]):
            return fit
        part, (factors, prior) = problem.select(index), select((fit.factors, fit.prior), index)
        state = replace(gauss_newton.start(part, factors), left=factors[0], right=factors[1], prior=prior)
        rest = self.newton.descend(part, state, control.following(fit, index), steps)
        return fit.continued(index, rest)

    def _best(
        self, attempt: Attempt, problem: Problem, fit: Solution, doubt: Tensor, control: Control, soonest: int = 0
    ) -> Solution:
        """The fit, with a better one, left unfinished, for each problem in `doubt` for which an `attempt` finds one.

        The search goes on at least until the problem's meter reads `soonest`.
        """
        doubt = doubt & (problem.misfit.count >= problem.degrees_of_freedom())  # with fewer, any start fits exactly
        if not len(index := (doubt & ~problem.is_exact(fit.history[:, -1])).nonzero()[:, 0]):
            return fit
        lowest = problem.select(index).objective(*select((fit.factors, fit.prior), index))
        sightings, outer = torch.ones_like(index), control.view
        control = replace(control, inner_view=outer and (lambda _: outer(fit)))
        for number in range(_MOST_STARTS):
            part = replace(problem.select(index), seed=problem.seed + 1000 * number)
            found = attempt(
                part, number, select(fit.factors, index), control.inner(_TRIAL_STEPS, residual_tol=_TRIAL_TOL)
            )
            value = part.objective(found.factors, found.prior)
            margin = (_SAME_MINIMUM * part.misfit.count * (1 + part.like.is_complex())).clamp(min=1)
            exact = part.is_exact(part.relative(part.misfit.loss(found.factors)))
            better, same, exact = control.monitor.agreed(
                (value < lowest - margin, (value - lowest).abs() <= margin, exact)
            )
            if better.any():
                winners = select((found.factors, found.prior), better.nonzero()[:, 0])
                (left, right), prior = merge((fit.factors, fit.prior), index[better], winners)
                status = fit.status.index_fill(0, index[better], Status.MAX_ITER)
                fit = replace(fit, left=left, right=right, prior=prior, status=status)
            lowest, sightings = torch.where(better, value, lowest), torch.where(better, 1, sightings + same)
            going = ~exact & ((sightings < 2) | (problem.meter.applications < soonest))
            index, lowest, sightings = index[going], lowest[going], sightings[going]
            if not len(index) or control.is_over:
                break
        if control.monitor.stopped:
            fit = replace(fit, status=fit.status.index_fill(0, index, Status.STOPPED))
        return fit

    def _for_few_samples(self, problem: Problem, number: int, best: Factors, control: Control) -> Solution:
        """From the start that needs the fewest measurements, with a seed of its own."""
        if affords_propagation(problem) or (number == 0 and self.sweeps_first):
            factors = self.newton.first_guess(problem, control)
        else:
            factors = self._by_newton(at_zero(problem).unpenalised(offsets=None), number, best, control).factors
        return self._descent(problem, _polished(problem, factors, control), control)

    def _by_sweeps(self, problem: Problem, number: int, best: Factors, control: Control) -> Solution:
        """From random factors, annealed as cheaply as the problem allows."""
        if problem.misfit.splits_by_row and problem.structure is None:
            wide = _drawn(problem, min(problem.rank + _SPARE_COLUMNS, *problem.shape))
            return self._descent(problem, annealed(at_zero(problem), wide, _ANNEALING_SWEEPS), control)
        factors = self.newton.annealed(at_zero(problem), _drawn(problem, problem.rank), control, _ANNEALING_STEPS)
        return self._descent(problem, factors, control)

    def _by_newton(self, problem: Problem, number: int, best: Factors, control: Control) -> Solution:
        """From random factors (Hong and Fitzgibbon, 2015). Every third is annealed, which a long band may need."""
        factors = _drawn(problem, problem.rank)
        if number % 3 == 2:
            factors = self.newton.annealed(problem, factors, control, _ANNEALING_STEPS)
        elif problem.structure is None:
            longer, none = int(problem.shape[1] >= problem.shape[0]), torch.zeros_like(problem.scale[:, None, None])
            factors = with_side(factors, longer, problem.misfit.ridge_fit(longer, factors, none))
        state = replace(gauss_newton.start(problem, factors), record=problem.misfit.loss(best))
        return self.newton.descend(problem, state, control)

    def _descent(self, problem: Problem, factors: Factors, control: Control) -> Solution:
        if not self.sweeps_first:
            return self.newton.solve(problem, factors, control)
        fit = RelaxedSweeps(until_slow=True).solve(problem, factors, control)
        return self._finished(problem, fit, control.monitor.agreed(fit.status == Status.MAX_ITER), control)


def _affordable(problem: Problem) -> float:
    """How many applications `_OPERATIONS` pay for. An operator that does not read entries counts as a dense one."""
    each = problem.rank if problem.misfit.splits_by_row else math.prod(problem.shape)
    return min(_OPERATIONS / (max(float(problem.misfit.count.max()), 1) * each), _MOST_APPLICATIONS)


def _drawn(problem: Problem, width: int) -> Factors:
    """Gaussian factors of a matrix whose entries have unit variance."""
    left, right = (
        gaussian((1, n, width), problem.like, 2 * problem.seed + side + 100).expand(len(problem.like), -1, -1)
        for side, n in enumerate(problem.shape)
    )
    return left / width**0.25, right / width**0.25


def _polished(problem: Problem, factors: Factors, control: Control) -> Factors:
    """The factors after a few steps of least squares where they nearly fit, lest a prior take a weak column for noise.

    The damping of Gauss-Newton holds back the very weakest, so sweeps follow, to which a column's size is nothing.
    """
    index = (problem.relative(problem.misfit.loss(factors)) < _NEARLY_EXACT).nonzero()[:, 0]
    if not len(index) or not problem.model.learns_prior:
        return factors
    part, inner = problem.select(index).unpenalised(offsets=None), control.inner(_PROBE_STEPS)
    stepped = GaussNewton().solve(part, select(factors, index), inner).factors
    return merge(factors, index, ALS().solve(part, stepped, inner).factors)
