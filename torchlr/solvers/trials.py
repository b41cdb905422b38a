"""Damped Gauss-Newton steps by CG: in both factors, and in the one factor of L L^H."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy, Linearised, Misfit
from torchlr.backends.penalty import Penalty
from torchlr.linalg.cg import Map
from torchlr.linalg.factors import Factors, column_power, ratio

Penalties = tuple[Penalty, Penalty]


@dataclass(kw_only=True)
class Trial:
    """A proposed step.

    Attributes:
        factors, loss: the factors after it, and their misfit (B,).
        expected_fall: (B,) about how far the linearised model expects the objective to fall; NaN if it broke down.
        length: (B,) the share of the model's step that was taken.
    """

    factors: Factors
    loss: Tensor
    expected_fall: Tensor
    length: Tensor

    @classmethod
    def whole(cls, misfit: Misfit, factors: Factors, expected_fall: Tensor) -> "Trial":
        """A step of full length."""
        loss = misfit.loss(factors)
        return cls(factors=factors, loss=loss, expected_fall=expected_fall, length=torch.ones_like(loss))


def penalised(loss: Tensor, factors: Factors, penalties: Penalties) -> Tensor:
    """The objective, (B,), of factors whose misfit is `loss`."""
    return loss + penalties[0].value(factors[0]) + penalties[1].value(factors[1])


def mean_curvature(misfit: Misfit, side: int, factors: Factors) -> Tensor:
    """(B, 1, r): the diagonal of an average row's normal matrix."""
    fixed = factors[1 - side]
    return (misfit.weight_sums[side].mean(-1, keepdim=True) * column_power(fixed) / fixed.shape[1])[:, None]


def _damped(misfit: Misfit, factors: Factors, penalties: Penalties, damping: Tensor) -> list[Penalty]:
    return [penalties[side].plus(damping * mean_curvature(misfit, side, factors)) for side in (0, 1)]


def descents(near: Linearised, factors: Factors, penalties: Penalties) -> Factors:
    """Minus half the objective's gradient by each factor."""
    left, right = (near.descent[side] + penalties[side].descent(factors[side]) for side in (0, 1))
    return left, right


def _solve(normal: Map, descent: Tensor, precondition: Map, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
    step = accuracy.solution(normal, descent, precondition)
    return step, (step.conj() * descent).real.sum((1, 2))


def joint(
    misfit: Misfit, near: Linearised, factors: Factors, penalties: Penalties, damping: Tensor, accuracy: Accuracy
) -> Trial:
    """CG on both factors."""
    descent = torch.cat(descents(near, factors, penalties), 1)
    step, fall = solved(misfit, near, factors, _damped(misfit, factors, penalties, damping), descent, accuracy)
    left, right = step.split(list(misfit.operator.shape), 1)
    return Trial.whole(misfit, (factors[0] + left, factors[1] + right), fall)


def solved(
    misfit: Misfit, near: Linearised, factors: Factors, damped: Sequence[Penalty], descent: Tensor, accuracy: Accuracy
) -> tuple[Tensor, Tensor]:
    """The step of the stacked factors for this `descent`, and its product with that, (B,).

    Each side has its half-step's preconditioner.
    """
    sizes = list(misfit.operator.shape)
    inverses = [misfit.preconditioner(side, factors[1 - side], damped[side]) for side in (0, 1)]

    def normal(x: Tensor) -> Tensor:
        left, right = x.split(sizes, 1)
        images = near.normal((left, right))
        return torch.cat([images[0] + damped[0].times(left), images[1] + damped[1].times(right)], 1)

    def precondition(x: Tensor) -> Tensor:
        return torch.cat([apply(part) for apply, part in zip(inverses, x.split(sizes, 1), strict=True)], 1)

    return _solve(normal, descent, precondition, accuracy)


def symmetric(
    misfit: Misfit, near: Linearised, factors: Factors, penalties: Penalties, damping: Tensor, accuracy: Accuracy
) -> Trial:
    """CG on L alone, for X = L L^H."""
    damped, descent = _damped(misfit, factors, penalties, damping), descents(near, factors, penalties)
    weight_sums = (misfit.weight_sums[0] + misfit.weight_sums[1])[..., None]
    scale = (
        weight_sums * column_power(factors[0])[:, None] / weight_sums.shape[1] + damped[0].diagonal + damped[1].diagonal
    )
    scale = scale + torch.finfo(scale.dtype).eps * scale.amax(-1, keepdim=True)

    def normal(x: Tensor) -> Tensor:
        images = near.normal((x, x.conj()))
        return images[0] + damped[0].times(x) + (images[1] + damped[1].times(x.conj())).conj()

    step, fall = _solve(normal, descent[0] + descent[1].conj(), lambda x: ratio(x, scale), accuracy)
    left = factors[0] + step
    return Trial.whole(misfit, (left, left.conj().resolve_conj()), fall)
