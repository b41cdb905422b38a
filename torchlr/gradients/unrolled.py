"""Differentiating the iterations themselves."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.gradients.guards import guarded, refuse_second_order
from torchlr.gradients.semidefinite import TracedSemidefinite
from torchlr.linalg.factors import ratio
from torchlr.operators.noise import Diagonal
from torchlr.operators.whitened import whiten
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


def first_order(solution: Solution) -> Solution:
    """The solution with second derivatives refused: the decompositions on the way carry only the first."""
    left, right = (guarded(factor, lambda _: refuse_second_order()) for factor in solution.factors)
    return replace(solution, left=left, right=right)


def _check_finite(gradient: Tensor) -> None:
    if not torch.isfinite(gradient).all():
        warn(
            "The unrolled gradient is not finite: the gradient of the loss overflowed, or an iterate has lost rank. "
            "Lower the rank or max_iter, or use the implicit gradient."
        )
