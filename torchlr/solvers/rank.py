"""rank="auto": fit too many columns under a learned prior, and count those that survive."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.factors import Factors
from torchlr.model.learned_prior import LearnedPrior
from torchlr.model.priors import FrozenPrior
from torchlr.model.problem import Problem
from torchlr.solvers.auto import RelaxedSweeps
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.gauss_newton import GaussNewton
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import extended

_FIRST_WIDTH, _WIDEST, _SWEEPS = 8, 256, 100
Found = list[tuple[Tensor, Factors]]
"""Groups of problems, each with its index in the batch and its factors of one rank."""


def search_by_sweeps(method: Method, problem: Problem, init: Factors | None, control: Control) -> Solution:
    """Choose each problem's rank as if it had no structure, then fit it with `method` and its own model."""
    plain = problem.with_model(prior=LearnedPrior(), structure=None)
    return fit_groups(method, problem, _search(RelaxedSweeps(), plain, everyone(problem), init, control), control)


def search_by_newton(method: Method, problem: Problem, init: Factors | None, control: Control) -> Solution:
    """The same under a structure that Gauss-Newton steps keep to."""
    learned = problem.with_model(prior=LearnedPrior())
    return fit_groups(method, problem, _search(GaussNewton(), learned, everyone(problem), init, control), control)


def everyone(problem: Problem) -> Tensor:
    """The index of the whole batch."""
    return torch.arange(len(problem.y), device=problem.y.device)


def _search(method: Method, problem: Problem, index: Tensor, factors: Factors | None, control: Control) -> Found:
    """Double the width while every column survives."""
    widest = min(*problem.shape, _WIDEST)
    width = 0 if factors is None else factors[0].shape[-1]
    problem = replace(problem, rank=max(width, min(widest, max(_FIRST_WIDTH, 2 * width))))
    if factors is not None and problem.rank > width:
        factors = extended(problem, factors, problem.rank - width)
    fit = method.solve(problem, factors, control.inner(_SWEEPS))
    ranks = None if fit.prior is None else fit.prior.supported_rank(problem.misfit)
    assert ranks is not None
    full = (ranks == problem.rank) & (problem.misfit.count > problem.degrees_of_freedom())
    if problem.rank >= widest or control.monitor.stopped or not full.any():
        return grouped(index, fit.factors, ranks)
    if full.all():
        return _search(method, problem, index, fit.factors, control)
    done = grouped(index[~full], (fit.left[~full], fit.right[~full]), ranks[~full])
    return done + _search(
        method, problem.select(full.nonzero()[:, 0]), index[full], (fit.left[full], fit.right[full]), control
    )


def grouped(index: Tensor, factors: Factors, ranks: Tensor) -> Found:
    """The problems at `index`, by rank, with their factors cut to it."""
    ranks = ranks.clamp(min=1)
    masks = ((rank, ranks == rank) for rank in ranks.unique().tolist())
    return [(index[mask], (factors[0][mask, :, :rank], factors[1][mask, :, :rank])) for rank, mask in masks]


def fit_groups(method: Method, problem: Problem, groups: Found, control: Control) -> Solution:
    """Fit each group at its rank, and pad the factors with zero columns to one width."""
    if len(groups) == 1:
        factors = groups[0][1]
        return method.solve(replace(problem, rank=factors[0].shape[-1]), factors, control)
    width, y = max(factors[0].shape[-1] for _, factors in groups), problem.y

    def widened(fit: Solution) -> Solution:
        rank = fit.left.shape[-1]
        left, right = (pad(factor, (0, width - rank)) for factor in fit.factors)
        return Solution(
            left=left,
            right=right,
            status=fit.status,
            iterations=fit.iterations,
            history=fit.history,
            rank=torch.full_like(fit.status, rank),
        )

    zeros = torch.zeros(len(y), dtype=torch.int64, device=y.device)
    left, right = (y.new_zeros(len(y), n, width) for n in problem.shape)
    history = problem.misfit.count.new_zeros(len(y), 0)
    whole = Solution(left=left, right=right, status=zeros, iterations=zeros, history=history, rank=zeros + 1)
    priors, outer = [], control.view
    for index, factors in groups:
        part = replace(problem.select(index), rank=factors[0].shape[-1])

        def view(fit: Solution, whole: Solution = whole, index: Tensor = index) -> Solution:
            assert outer is not None
            return outer(whole.merged(index, widened(fit)))

        spent = None if control.spent is None else control.spent[index]
        fit = method.solve(part, factors, replace(control, view=outer and view, spent=spent))
        whole = whole.merged(index, widened(fit))
        if fit.prior is not None:
            priors.append((index, FrozenPrior.of(fit.prior, part.misfit, fit.factors, width)))
    return replace(whole, prior=FrozenPrior.joined(priors) if len(priors) == len(groups) else None)
