"""The implicit gradient of `torchlr.nn.alternate`, which tracers can follow and which has a second derivative.

At a minimum over the factors p, descent(p, data) = J^H e - ridge p = 0. With the Hessian H held constant, a step of the
chord method, p + H^-1 descent(p, data), has the minimum's first derivative by the data, and two steps have its second.
Their value is zero, so the solves with H are left to the backward pass, where the second refines the first.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlr.backends.traced import TracedMisfit
from torchlr.core.precision import is_transformed, traceable
from torchlr.linalg.cg import fixed_conjugate_gradient
from torchlr.linalg.factors import Factors, diagonal, identity
from torchlr.linalg.traced import exact_gram, small_inverse, thin_product

_STEPS_FOR_ONE, _FEWEST_CG_STEPS = 3, 4  # a step of CG in each solve gains as many digits as three steps of ALS


def attach(misfit: TracedMisfit, ridge: Tensor, factors: Factors, steps: int) -> Factors:
    """Factors that were found without autograd, as functions of the misfit's tensors and of `ridge` (B, 1, 1)."""
    n1, point = misfit.shape[0], _stacked(factors)
    constants = [tensor.detach() for tensor in (ridge, *misfit.tensors)]
    held, precision = misfit.rebuilt(constants[1:]), constants[0] * identity(point)
    inverses = torch.cat([held.inverses(side, factors[1 - side], precision) for side in (0, 1)], -1)
    constants = [point, inverses, _gauge_weight(point, held.gain), *constants]
    cg_steps = max(steps // _STEPS_FOR_ONE, _FEWEST_CG_STEPS)

    def solver(count: int) -> Callable[..., Tensor]:
        def solve(
            vector: Tensor, point: Tensor, inverses: Tensor, gauge: Tensor, ridge: Tensor, *own: Tensor
        ) -> Tensor:
            return _solve(misfit.rebuilt(own), ridge, point, inverses, gauge, vector, count)

        return solve

    for solve in (solver(cg_steps), solver(cg_steps + 1)):
        pair = point[:, :n1], point[:, n1:]
        residual = misfit.residual(pair)
        descent = torch.addcmul(_stacked((residual(0, pair[1]), residual(1, pair[0]))), ridge, point, value=-1)
        point = point + _applied(descent, solve, False, *constants)
    return point[:, :n1], point[:, n1:]


def _stacked(pair: Factors) -> Tensor:
    """(B, n1 + n2, r), with the rows adjacent in memory."""
    return torch.cat([pair[0].mT, pair[1].mT], -1).mT


def _gauge_weight(point: Tensor, gain: Tensor) -> Tensor:
    """The square root of a weight for `_solve`'s gauge term that is nowhere much above the Hessian's own curvature."""
    moments, eps = exact_gram(point), torch.finfo(point.dtype).eps
    size = diagonal(moments).sum(1)[:, None, None] + eps
    inverse = small_inverse(torch.addcmul(moments, size, identity(moments), value=eps**0.5))
    return (gain / (size * diagonal(inverse).mean(1)[:, None, None])).sqrt()


@traceable
def _solve(
    misfit: TracedMisfit, ridge: Tensor, point: Tensor, inverses: Tensor, gauge: Tensor, vector: Tensor, cg_steps: int
) -> Tensor:
    """H^-1 vector, for half the objective's full Hessian, by CG with the `inverses` of its blocks as preconditioner.

    A change of basis (L K, -R K^T) leaves X as it is, so H is singular along it, or nearly so. A term in
    |L^H dL - dR^T conj(R)|^2 makes H definite, and leaves the derivative of X alone.
    """
    sizes, columns = list(misfit.shape), point.mT
    left, right = columns.split(sizes, 2)  # transposed, as are the steps: (B, r, n)
    first, second = (gauge * columns).split(sizes, 2)
    factors = left.mT, right.mT
    residual = misfit.residual(factors)

    def hessian(step: Tensor) -> Tensor:
        to_left, to_right = step.split(sizes, 2)
        change = misfit.normal((torch.cat([to_left, left], 1).mT, torch.cat([right, to_right], 1).mT))
        turn = thin_product(to_right, second.mH, thin_product(first.conj(), to_left.mT), -1)
        on_left = thin_product(turn.mT, first, (change(0, factors[1]) - residual(0, to_right.mT)).mT)
        on_right = thin_product(turn, second, (change(1, factors[0]) - residual(1, to_left.mT)).mT, -1)
        return torch.addcmul(torch.cat([on_left, on_right], 2), ridge, step)

    def precondition(rest: Tensor) -> Tensor:
        return (inverses * rest[:, None]).sum(2)

    numbers = torch.finfo(vector.dtype)
    size = torch.linalg.vector_norm(vector, torch.inf, (1, 2), keepdim=True) + numbers.tiny
    step = fixed_conjugate_gradient(hessian, vector.mT / size, precondition, steps=cg_steps, floor=numbers.eps**2)
    return (size * step).mT


def _applied(vector: Tensor, solve: Callable[..., Tensor], evaluate: bool, *constants: Tensor) -> Tensor:
    """`solve(vector, *constants)` for a linear, self-adjoint `solve`; unless `evaluate`, zero with that derivative."""
    is_compiling = torch.compiler.is_compiling()
    if evaluate and (is_compiling or not (torch.is_grad_enabled() or is_transformed())):
        return solve(vector, *constants)
    return (_Solve if is_compiling else _SolveWithTangent).apply(vector, solve, evaluate, *constants)


class _Solve(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(vector: Tensor, solve: Callable[..., Tensor], evaluate: bool, *constants: Tensor) -> Tensor:
        return solve(vector, *constants) if evaluate else torch.zeros_like(vector)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.solve = inputs[1]
        ctx.save_for_backward(*inputs[3:])

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        constants = ctx.saved_tensors
        return _applied(gradient, ctx.solve, True, *constants), *[None] * (2 + len(constants))


class _SolveWithTangent(_Solve):
    """With forward mode too, which the compiler refuses."""

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _Solve.setup_context(ctx, inputs, output)
        ctx.save_for_forward(*inputs[3:])

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _applied(tangent, ctx.solve, True, *ctx.saved_tensors)
