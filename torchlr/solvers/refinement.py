"""The second stage of a prior that has one: it starts from a fit under the first, and keeps that fit's noise level."""

from dataclasses import dataclass, replace

from torchlr.linalg.batches import select
from torchlr.linalg.factors import Factors
from torchlr.model.problem import Problem
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.groups import Group, everyone, fit_groups, part_of
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import widened

_FIRST_STAGE = 100  # sweeps


def refined(problem: Problem, groups: list[Group], width: int = 0) -> list[Group]:
    """The groups, with the problems that a second stage promises to help set apart for it, at least `width` wide."""
    found = []
    for group in groups:
        if group.state is None or (second := group.state.refinement()) is None:
            found.append(group)
            continue
        part = part_of(problem, group.index, group.state)
        helped = second[0] & ~part.is_exact(part.relative(part.misfit.loss(group.factors)))
        if not helped.all():
            found.append(select(group, (~helped).nonzero()[:, 0]))
        if len(index := helped.nonzero()[:, 0]):
            chosen = select(replace(group, state=second[1]), index)
            wide = replace(part_of(problem, chosen.index, chosen.state), rank=min(width, *problem.shape))
            found.append(replace(chosen, factors=widened(wide, chosen.factors)))
    return found


def is_idle(problem: Problem, fit: Solution, control: Control) -> bool:
    """Whether the first stage has run its course, short of an exact fit, and found nothing for the second anywhere."""
    if fit.prior is None or (second := fit.prior.refinement()) is None or not fit.history.shape[-1]:
        return False
    cut_short = (fit.status != 0) & (control.max_iter is not None)
    return not bool((second[0] | problem.is_exact(fit.history[:, -1]) | cut_short).any())


@dataclass(frozen=True)
class InTwoStages(Method):
    """`method` at a given rank, under each stage in turn."""

    method: Method

    def solve(self, problem: Problem, init: Factors | None, control: Control) -> Solution:
        if problem.model.prior.earlier is not None or not problem.model.learns_prior:  # a search has seen to it
            return self.method.solve(problem, init, control)
        first = self.method.solve(problem, init, control.inner(_FIRST_STAGE))
        groups = refined(problem, [Group(everyone(problem), first.factors, first.prior)])
        return fit_groups(self.method, problem, groups, control)
