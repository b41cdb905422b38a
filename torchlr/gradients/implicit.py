"""Implicit differentiation at a minimum.

At a minimum over coordinates p, descent(p, data) = J^H e - ridge p = 0, where e = y - A(X) and J = d A(X) / dp. So
H dp = d descent for the full Hessian H, and a gradient g by p becomes the gradient of Re <H^-1 g, descent> by the
data. The descent is formed once with autograd on, which reaches every tensor that the operator uses, and the
backward pass solves with H. Nothing is kept of the iterations.
"""

from typing import Any

import torch
from torch import Tensor

from torchlr.core.precision import eager
from torchlr.core.status import UNFINISHED, warn
from torchlr.gradients.guards import refuse_second_order
from torchlr.gradients.minimum import Minimum
from torchlr.model.problem import Problem
from torchlr.solvers.solution import Solution


def attach(kind: type[Minimum], problem: Problem, solution: Solution) -> tuple[Solution, Tensor]:
    """A solution that was found without autograd, joined to the problem's graph; and its loss ||e||^2, likewise."""
    with torch.no_grad():
        minimum = kind(problem, solution)
    error, descent = problem.y, None  # while the operator is constant, e changes as y does
    if (probe := problem.operator.gradient_probe(problem.y)) is not None and probe.requires_grad:
        error = problem.y - minimum.fit()
        descent = minimum.descent(error.detach())
    if problem.ridge is not None and problem.ridge.requires_grad:
        linear = -problem.ridge[:, None, None] * minimum.point
        descent = linear if descent is None else descent + linear
    point, loss = _Implicit.apply(minimum, error, descent)
    return minimum.moved(point), loss


class _Implicit(torch.autograd.Function):
    """The minimum and its loss, as functions of the error and of what else the descent depends on."""

    @staticmethod
    def forward(ctx: Any, minimum: Minimum, error: Tensor, descent: Tensor | None) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        ctx.minimum, ctx.loss = minimum, minimum.loss()
        return minimum.point.clone(), ctx.loss.clone()

    @staticmethod
    @eager
    def backward(ctx: Any, by_point: Tensor | None, by_loss: Tensor | None) -> tuple[Tensor | None, ...]:
        refuse_second_order()
        minimum: Minimum = ctx.minimum
        _check_unchanged(minimum, ctx.loss)
        gradient = torch.zeros_like(minimum.point) if by_point is None else by_point
        direct = None
        if by_loss is not None:
            direct = 2 * by_loss[:, None].to(gradient.dtype) * (minimum.problem.y - minimum.fit())
            gradient = gradient - minimum.descent(direct)

        # Loss scalers probe with gradients that overflow, and must see them do so.
        size = gradient.abs().flatten(1).amax(1)
        unit = torch.where(size == 0, 1, size).reshape(-1, *[1] * (gradient.ndim - 1))
        step, exact = minimum.solve((gradient / unit).nan_to_num(0, 0, 0))
        step = step * unit
        _report((minimum.solution.status & UNFINISHED != 0) & (size > 0), ~exact)
        image = minimum.image(step)
        return None, image if direct is None else image + direct, step if ctx.needs_input_grad[2] else None


def _check_unchanged(minimum: Minimum, loss: Tensor) -> None:
    """The Hessian calls the operator again, and autograd cannot see what a user's function holds."""
    slack = 1e3 * torch.finfo(minimum.point.dtype).eps * minimum.problem.misfit.total_power.sqrt()
    if ((minimum.loss().sqrt() - loss.sqrt()).abs() > slack).any():
        raise RuntimeError(
            "the operator A has changed since the solve, so the gradient would be wrong; call backward() before "
            "its tensors are updated, and keep random layers out of it"
        )


def _report(unfinished: Tensor, inexact: Tensor) -> None:
    reasons = (
        "the solve did not converge, so it is that of a minimum at the last iterate; raise max_iter, or use "
        'gradient="unrolled" to differentiate the iterations themselves',
        "the fit is not an isolated minimum, so it comes from a regularised Hessian; lower the rank, measure more "
        "or add a ridge",
    )
    for flags, reason in zip(torch.stack([unfinished, inexact]).tolist(), reasons, strict=True):
        if any(flags):
            many = f" in {sum(flags)} of {len(flags)} problems (first number {flags.index(True)})"
            warn(f"The gradient is approximate{many if len(flags) > 1 else ''}: {reason}.")
