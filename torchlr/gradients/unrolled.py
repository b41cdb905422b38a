"""Differentiating the iterations themselves."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.backends.choose import bind
from torchlr.core.status import warn
from torchlr.gradients.guards import guarded, refuse_second_order
from torchlr.linalg.batches import select
from torchlr.linalg.factors import Factors, ratio
from torchlr.model.problem import Problem
from torchlr.operators.whitened import Diagonal, whiten
from torchlr.solvers.driver import Control, Method
from torchlr.solvers.solution import Solution


def recorded(problem: Problem) -> Problem:
    """The problem with all that steers the iterations in the graph: unlike a minimum, an iterate depends on it."""
    # Whatever is differentiated, a traced y keeps the solve off the compiled kernels.
    y = guarded(problem.y if problem.y.requires_grad else problem.y.detach().requires_grad_(), _check_finite)
    misfit = bind(problem.operator, y)
    weight_sums = misfit.weight_sums[0].sum(-1)
    if not weight_sums.requires_grad:
        return replace(problem, misfit=misfit)
    unit = 1 - ratio(
        weight_sums - weight_sums.detach(), 2 * weight_sums.detach()
    )  # the operator's normalisation, to first order
    misfit = bind(whiten(problem.operator, Diagonal(unit[:, None])), y)
    return replace(
        problem.with_model(prior=problem.model.prior.scaled(unit)), misfit=misfit, scale=problem.scale * unit
    )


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
