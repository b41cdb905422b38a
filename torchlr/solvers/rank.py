"""rank="auto": fit too many columns under a learned prior, and count those that survive."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.factors import Factors
from torchlr.solvers import poles
from torchlr.solvers.auto import Auto, relaxed_sweeps
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.gauss_newton import GaussNewton
from torchlr.solvers.priors import FrozenPrior, LearnedPrior
from torchlr.solvers.problem import Problem
from torchlr.solvers.solution import Solution
from torchlr.solvers.start import extended
from torchlr.structures import Hankel, PositiveSemidefinite

_FIRST_WIDTH, _WIDEST, _SWEEPS = 8, 256, 100
Found = list[tuple[Tensor, Factors]]
"""Groups of problems, each with its index in the batch and its factors of one rank."""


def solve_any_rank(method: Method, problem: Problem, init: Factors | None, control: Control) -> Solution:
    """Choose each problem's rank, then fit it with `method` and the problem's own ridge."""
    everyone = torch.arange(len(problem.y), device=problem.y.device)
    if isinstance(problem.structure, Hankel):
        unpenalised = problem.ridge is None or not bool(problem.ridge.any())
        if unpenalised and isinstance(method, Auto | GaussNewton):
            return poles.select_rank(problem, init, control)
        fit = poles.select_rank(problem, init, control.inner(_SWEEPS))
        assert fit.rank is not None
        groups = _grouped(everyone, fit.factors, fit.rank)
    else:
        structure = problem.structure if isinstance(problem.structure, PositiveSemidefinite) else None
        groups = _search(replace(problem, ridge=None, structure=structure), everyone, init, control)
    if len(groups) > 1:
        return _fit_groups(method, problem, groups, control)
    factors = groups[0][1]
    return method.solve(replace(problem, rank=factors[0].shape[-1]), factors, control)


def _search(problem: Problem, index: Tensor, factors: Factors | None, control: Control) -> Found:
    """Double the width while every column survives."""
    widest = min(*problem.shape, _WIDEST)
    width = 0 if factors is None else factors[0].shape[-1]
    problem = replace(problem, rank=max(width, min(widest, max(_FIRST_WIDTH, 2 * width))))
    if factors is not None and problem.rank > width:
        factors = extended(problem, factors, problem.rank - width)
    inner = control.inner(_SWEEPS)
    if problem.structure is None:
        fit = relaxed_sweeps(problem, factors, inner, patient=True)
    else:
        fit = GaussNewton().solve(problem, factors, inner)
    assert isinstance(fit.prior, LearnedPrior)
    ranks = fit.prior.survivors(problem)
    full = (ranks == problem.rank) & (problem.misfit.count > problem.freedom())
    if problem.rank >= widest or control.monitor.stopped or not full.any():
        return _grouped(index, fit.factors, ranks)
    if full.all():
        return _search(problem, index, fit.factors, control)
    done = _grouped(index[~full], (fit.left[~full], fit.right[~full]), ranks[~full])
    return done + _search(problem.select(full.nonzero()[:, 0]), index[full], (fit.left[full], fit.right[full]), control)


def _grouped(index: Tensor, factors: Factors, ranks: Tensor) -> Found:
    ranks = ranks.clamp(min=1)
    masks = ((rank, ranks == rank) for rank in ranks.unique().tolist())
    return [(index[mask], (factors[0][mask, :, :rank], factors[1][mask, :, :rank])) for rank, mask in masks]


def _fit_groups(method: Method, problem: Problem, groups: Found, control: Control) -> Solution:
    """Fit each group at its rank, and pad the factors with zero columns to one width."""
    width, y = max(factors[0].shape[-1] for _, factors in groups), problem.y

    def widened(fit: Solution) -> Solution:
        rank = fit.left.shape[-1]
        left, right = (pad(factor, (0, width - rank)) for factor in fit.factors)
        return Solution(left, right, fit.status, fit.iterations, fit.history, rank=torch.full_like(fit.status, rank))

    zeros = torch.zeros(len(y), dtype=torch.int64, device=y.device)
    left, right = (y.new_zeros(len(y), n, width) for n in problem.shape)
    whole = Solution(left, right, zeros, zeros, problem.misfit.count.new_zeros(len(y), 0), rank=zeros + 1)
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
