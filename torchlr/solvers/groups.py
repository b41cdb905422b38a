"""Fitting the problems of a batch in groups of one rank each."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.batches import select
from torchlr.linalg.factors import Factors
from torchlr.model.priors.base import PriorState
from torchlr.model.priors.frozen import FrozenPrior
from torchlr.model.problem import Problem
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.solution import Solution


@dataclass
class Group:
    """The problems at `index`, with their factors of one width, and what a learned prior had found out."""

    index: Tensor
    factors: Factors
    state: PriorState | None = None

    @property
    def width(self) -> int:
        return self.factors[0].shape[-1]

    def taken(self) -> Factors:
        """The factors, which the group lets go of: a method that has started from them can then free them."""
        factors, self.factors = self.factors, None  # type: ignore[assignment]
        return factors


def everyone(problem: Problem) -> Tensor:
    """The index of the whole batch."""
    return torch.arange(len(problem.like), device=problem.like.device)


def blank(problem: Problem, width: int) -> Solution:
    """Factors of zeros, after no iterations."""
    y = problem.like
    zeros = torch.zeros(len(y), dtype=torch.int64, device=y.device)
    left, right = (y.new_zeros(len(y), n, width) for n in problem.shape)
    history = problem.misfit.count.new_zeros(len(y), 0)
    return Solution(left=left, right=right, status=zeros, iterations=zeros, history=history, rank=zeros + 1)


def part_of(problem: Problem, index: Tensor, state: PriorState | None = None) -> Problem:
    """The problems at `index`, which all have offsets or none, going on from `state`."""
    part = problem.select(index)
    if part.model.offsets is not None and not part.model.offsets.any():
        part = part.with_model(offsets=None)
    return part.with_model(prior=part.model.prior.continuing(state))


def grouped(index: Tensor, factors: Factors, widths: Tensor, state: PriorState | None = None) -> list[Group]:
    """The problems at `index`, by width, with their factors cut to it. A negative width leaves a problem out."""
    widths, groups = torch.where(widths == 0, 1, widths), []
    for width in widths[widths > 0].unique().tolist():
        own = (widths == width).nonzero()[:, 0]
        cut = factors[0][own, :, :width], factors[1][own, :, :width]
        groups.append(Group(index[own], cut, state if len(own) == len(index) else select(state, own)))
    return groups


def fit_groups(method: Method, problem: Problem, groups: list[Group], control: Control) -> Solution:
    """Fit each group at its rank, and pad the factors with zero columns to one width."""

    def problem_of(group: Group) -> Problem:
        return replace(part_of(problem, group.index, group.state), rank=group.width)

    if len(groups) == 1:
        return method.solve(problem_of(groups[0]), groups[0].factors, control)
    width = max(group.width for group in groups)

    def widened(fit: Solution) -> Solution:
        left, right = (pad(factor, (0, width - factor.shape[-1])) for factor in fit.factors)
        return replace(fit, left=left, right=right, rank=fit.ranks, prior=None, signal=None, poles=None)

    whole, priors, outer = blank(problem, width), [], control.view
    for group in groups:
        part, index = problem_of(group), group.index

        def view(fit: Solution, whole: Solution = whole, index: Tensor = index) -> Solution:
            assert outer is not None
            return outer(whole.merged(index, widened(fit)))

        spent = None if control.spent is None else control.spent[index]
        fit = method.solve(part, group.factors, replace(control, view=outer and view, spent=spent))
        whole = whole.merged(index, widened(fit))
        if fit.prior is not None:
            misfit = part.reweighted(fit.factors, fit.prior).misfit
            priors.append((index, FrozenPrior.of(fit.prior, misfit, fit.factors, width)))
    return replace(whole, prior=FrozenPrior.joined(priors) if len(priors) == len(groups) else None)
