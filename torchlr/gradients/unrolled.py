"""Differentiating the iterations themselves."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.gradients.guards import guarded, refuse_second_order
from torchlr.gradients.semidefinite import TracedSemidefinite
from torchlr.linalg.batches import select
from torchlr.linalg.factors import Factors, ratio
from torchlr.operators.noise import Diagonal
from torchlr.operators.whitened import whiten
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.problem import Problem
from torchlr.solvers.solution import Solution, warn
from torchlr.structures import PositiveSemidefinite


def recorded(problem: Problem) -> Problem:
    """The problem with all that steers the iterations in the graph: unlike a minimum, an iterate depends on it."""
    if isinstance(problem.structure, PositiveSemidefinite):
        problem = replace(problem, structure=TracedSemidefinite())
    # Whatever is differentiated, a traced y keeps the solve off the compiled kernels.
    y = guarded(problem.y if problem.y.requires_grad else problem.y.detach().requires_grad_(), _check_finite)
    misfit = problem.operator.bind(y)
    energy = misfit.energy[0].sum(-1)
    if not energy.requires_grad:
        return replace(problem, misfit=misfit)
    unit = 1 - ratio(energy - energy.detach(), 2 * energy.detach())  # the operator's normalisation, to first order
    misfit = whiten(problem.operator, Diagonal(unit[:, None])).bind(y)
    ridge = None if problem.ridge is None else problem.ridge * unit
    return replace(problem, misfit=misfit, scale=problem.scale * unit, ridge=ridge)


def solve(method: Method, problem: Problem, init: Factors | None, control: Control) -> Solution:
    """`method.solve` for a `recorded` problem. Problems whose y is zero, as in padding, stay out of the graph.

    Their iterates have no rank, and their NaN gradients would spoil those of all that the batch shares.
    """
    blank = problem.misfit.total_power == 0
    if init is not None or not blank.any() or blank.all():
        return _first_order(method.solve(problem, init, control))
    live, outer = (~blank).nonzero()[:, 0], control.view
    part = problem.select(live)  # first, so that what the misfit caches has its graph
    with torch.no_grad():
        zeros = method.solve(problem.select(blank.nonzero()[:, 0]), None, control.inner(1))
    whole = select(zeros, (blank.cumsum(0) - 1).clamp(min=0))
    control = replace(control, view=outer and (lambda fit: outer(whole.merged(live, fit))))
    return _first_order(whole.merged(live, method.solve(part, None, control)))


def _first_order(solution: Solution) -> Solution:
    """The solution with second derivatives refused: the decompositions on the way carry only the first."""
    left, right = (guarded(factor, lambda _: refuse_second_order()) for factor in solution.factors)
    return replace(solution, left=left, right=right)


def _check_finite(gradient: Tensor) -> None:
    if not torch.isfinite(gradient).all():
        warn(
            "The unrolled gradient is not finite: the gradient of the loss overflowed, or an iterate has lost rank. "
            "Lower the rank or max_iter, or use the implicit gradient."
        )
