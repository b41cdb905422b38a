"""Batched, preconditioned conjugate gradient."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import threshold

from torchlr.linalg.host import Watch

Map = Callable[[Tensor], Tensor]


def inner(first: Tensor, second: Tensor, dims: int = 2) -> Tensor:
    """The real inner product over the last `dims` dimensions, which are kept with size one."""
    return (first.conj() * second).real.sum(tuple(range(-dims, 0)), keepdim=True)


def conjugate_gradient(
    normal: Map, residual: Tensor, precondition: Map, *, tol: float | Tensor, max_steps: int, dims: int = 2
) -> Tensor:
    """Solve `normal(x) = residual` for positive semidefinite `normal`, which may be only real-linear.

    The last `dims` dimensions make one system. To warm-start from x0, pass `b - normal(x0)` and add x0 to the result.
    With M the preconditioner, a system stops when `r^H M r <= tol^2 r0^H M r0`, or when its curvature is not
    positive to working precision. Finished systems stay as they are, and no step waits for the device.
    """
    direction = precondition(residual)
    energy = inner(residual, direction, dims)
    length, steepest = energy, torch.zeros_like(energy)  # the direction's M^-1 norm; the largest curvature
    eps = torch.finfo(energy.dtype).eps
    enough = (tol**2 + (4 * eps) ** 2) * length
    active, infinite = energy > 0, torch.full_like(energy, torch.inf)
    x = torch.zeros_like(residual)
    watch = Watch()
    for remaining in reversed(range(max_steps)):
        seen = watch(active)
        if seen is not None and not seen.any():
            break
        image = normal(direction)
        curvature = inner(direction, image, dims)
        quotient = curvature / length
        active = active & (quotient > eps * steepest)
        step = energy / torch.where(active, curvature, infinite)
        x = torch.addcmul(x, step, direction)
        if not remaining:
            break
        steepest = torch.maximum(steepest, quotient)
        residual = torch.addcmul(residual, step, image, value=-1)
        scaled = precondition(residual)
        previous, energy = energy, inner(residual, scaled, dims)
        active = active & (energy > enough)
        momentum = energy / torch.where(active, previous, infinite)
        direction = torch.addcmul(scaled, momentum, direction)
        length = torch.addcmul(energy, momentum.square(), length)
    return x


def fixed_conjugate_gradient(normal: Map, residual: Tensor, precondition: Map, *, steps: int, floor: float) -> Tensor:
    """`conjugate_gradient` for exactly so many steps, in half of the launches, with nothing that a tracer cannot see.

    A system rests once r^H M r is below `floor`, so that no derivative follows the rounding errors. It also skips any
    direction whose curvature is negative or nearly zero.
    """
    flattest = torch.finfo(residual.dtype).eps ** 0.5
    direction = precondition(residual)
    energy, x = inner(residual, direction), torch.zeros_like(residual)
    for remaining in range(steps - 1, -1, -1):
        image, energy = normal(direction), threshold(energy, floor, torch.inf)
        step = threshold(inner(direction, image) / energy, flattest, torch.inf).reciprocal()
        x = torch.addcmul(x, step, direction)
        if remaining:
            residual = torch.addcmul(residual, step, image, value=-1)
            scaled = precondition(residual)
            previous, energy = energy, inner(residual, scaled)
            direction = torch.addcmul(scaled, energy / previous, direction)
    return x
