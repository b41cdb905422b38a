"""Short cuts for the Hessian of a large completion, whose compiled half-step costs less than a Hessian product."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy, Misfit
from torchlr.backends.penalty import Penalty
from torchlr.linalg.cg import Map
from torchlr.linalg.factors import Factors, ratio, with_side
from torchlr.solvers.relaxation import best_relaxation

_MOST_SWEEPS = 30


def _norm(tensor: Tensor) -> Tensor:
    return torch.linalg.vector_norm(tensor, dim=(1, 2), keepdim=True)


def row_inverse(misfit: Misfit, side: int, fixed: Tensor, penalty: Penalty) -> Map:
    """The inverse of each row's normal matrix, which is never stored.

    A half-step from zero applies it to J^H y plus the linear, so the linear cancels the first and brings the step.
    """
    data = misfit.residual(None)(side, fixed).contiguous()
    start, size = with_side((fixed, fixed), side, torch.zeros_like(data)), _norm(data)

    def inverse(step: Tensor) -> Tensor:
        unit = ratio(size, _norm(step))  # so that neither is lost in the other's rounding
        return ratio(misfit.solve(side, start, replace(penalty, linear=unit * step - data), Accuracy(0, 1))[0], unit)

    return inverse


def response(
    misfit: Misfit, factors: Factors, descent: Factors, penalties: list[Penalty], force: Factors, rough: Tensor
) -> Tensor:
    """H^-1 force to half of the precision: how far over-relaxed sweeps move when a little of the force is added.

    `descent` is J^H e at the factors, and `rough` (B, n1 + n2, r) has about the size of the answer.
    """
    point, precision = torch.cat(factors, 1), torch.finfo(rough.dtype).eps ** 0.5
    typical = _norm(point) / point[0].numel() ** 0.5
    unit = torch.minimum(
        ratio(2 * precision * _norm(point), _norm(rough)), ratio(0.1 * typical, rough.abs().amax((1, 2), keepdim=True))
    )
    # Without the force, these pulls make the factors an exact fixed point.
    pulled = [
        replace(penalty, linear=unit * force[side] + penalty.times(factors[side]) - descent[side])
        for side, penalty in enumerate(penalties)
    ]
    relaxation = best_relaxation([factor[0].numel() for factor in factors], misfit.count).to(point.dtype)[:, None, None]
    moved = factors
    for _ in range(_MOST_SWEEPS):
        last = moved[0]
        for side in (1, 0):
            new = misfit.solve(side, moved, pulled[side], Accuracy(0.1, 3))[0]
            moved = with_side(moved, side, torch.lerp(moved[side], new, relaxation))
        if not (_norm(moved[0] - last) > 2 * precision * _norm(moved[0] - factors[0])).any():
            break
    return ratio(torch.cat(moved, 1) - point, unit).nan_to_num(0, 0, 0)
