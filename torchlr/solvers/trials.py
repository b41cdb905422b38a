"""Three ways to take a damped Gauss-Newton step: in both factors, in one of L L^H, and by variable projection."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.backends.misfit import Accuracy, Linearised, Misfit
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import SampledMisfit
from torchlr.linalg.cg import Map, conjugate_gradient
from torchlr.linalg.factors import Factors, cholesky, column_power, double, identity, inverse, outer, ratio, with_side

Penalties = tuple[Penalty, Penalty]
Trial = tuple[Factors, Tensor]
"""The new factors, and about how far the model expects the objective to fall."""


def _mean_curvature(misfit: Misfit, side: int, factors: Factors) -> Tensor:
    """(B, 1, r): the diagonal of an average row's normal matrix."""
    fixed = factors[1 - side]
    return (misfit.weight_sums[side].mean(-1, keepdim=True) * column_power(fixed) / fixed.shape[1])[:, None]


def _damped(misfit: Misfit, factors: Factors, penalties: Penalties, damping: Tensor) -> list[Penalty]:
    return [penalties[side].plus(damping * _mean_curvature(misfit, side, factors)) for side in (0, 1)]


def _descents(near: Linearised, factors: Factors, penalties: Penalties) -> list[Tensor]:
    return [near.descent[side] + penalties[side].descent(factors[side]) for side in (0, 1)]


def _solve(normal: Map, descent: Tensor, precondition: Map, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
    step = conjugate_gradient(normal, descent, precondition, tol=accuracy.tol, max_steps=accuracy.steps)
    return step, (step.conj() * descent).real.sum((1, 2))


def joint(
    misfit: Misfit, near: Linearised, factors: Factors, penalties: Penalties, damping: Tensor, accuracy: Accuracy
) -> Trial:
    """CG on both factors, stacked, with each half-step's preconditioner."""
    damped, sizes = _damped(misfit, factors, penalties, damping), list(misfit.operator.shape)
    inverses = [misfit.preconditioner(side, factors[1 - side], damped[side]) for side in (0, 1)]

    def normal(x: Tensor) -> Tensor:
        left, right = x.split(sizes, 1)
        images = near.normal((left, right))
        return torch.cat([images[0] + damped[0].times(left), images[1] + damped[1].times(right)], 1)

    def precondition(x: Tensor) -> Tensor:
        return torch.cat([apply(part) for apply, part in zip(inverses, x.split(sizes, 1), strict=True)], 1)

    step, fall = _solve(normal, torch.cat(_descents(near, factors, penalties), 1), precondition, accuracy)
    left, right = step.split(sizes, 1)
    return (factors[0] + left, factors[1] + right), fall


def symmetric(
    misfit: Misfit, near: Linearised, factors: Factors, penalties: Penalties, damping: Tensor, accuracy: Accuracy
) -> Trial:
    """CG on L alone, for X = L L^H."""
    damped, descents = _damped(misfit, factors, penalties, damping), _descents(near, factors, penalties)
    weight_sums = (misfit.weight_sums[0] + misfit.weight_sums[1])[..., None]
    scale = (
        weight_sums * column_power(factors[0])[:, None] / weight_sums.shape[1] + damped[0].diagonal + damped[1].diagonal
    )
    scale = scale + torch.finfo(scale.dtype).eps * scale.amax(-1, keepdim=True)

    def normal(x: Tensor) -> Tensor:
        images = near.normal((x, x.conj()))
        return images[0] + damped[0].times(x) + (images[1] + damped[1].times(x.conj())).conj()

    step, fall = _solve(normal, descents[0] + descents[1].conj(), lambda x: ratio(x, scale), accuracy)
    left = factors[0] + step
    return (left, left.conj().resolve_conj()), fall


def affords_projection(misfit: Misfit, rank: int) -> bool:
    """Whether the entries are sampled, and the shorter factor's reduced system is small enough to factorise."""
    short, long = sorted(misfit.operator.shape)
    size = long * short**2
    return (
        misfit.affords_row_matrices(rank) and short * rank <= 1500 and size <= 2**24 and len(misfit.y) * size <= 2**26
    )


def projected(
    misfit: Misfit, near: Linearised, factors: Factors, penalties: Penalties, damping: Tensor, accuracy: Accuracy
) -> Trial:
    """Eliminate the longer factor exactly, and damp only the other (Ruhe and Wedin's second algorithm).

    Nearly undamped steps of this kind leave the shallow valleys of banded sampling patterns, where ALS and joint
    steps crawl. Their systems are too ill-conditioned for CG, so the Schur complement is formed and factorised.
    """
    assert isinstance(misfit, SampledMisfit)
    kept = int(factors[1].shape[1] < factors[0].shape[1])
    gone = 1 - kept
    own, other, (n, rank) = double(factors[kept]), double(factors[gone]), factors[kept].shape[1:]
    weights = double(misfit.weight_matrix if kept else misfit.weight_matrix.mT)  # (B, long, short)
    moments = outer(other).flatten(2)
    inverses = inverse((weights @ outer(own).flatten(2)).unflatten(2, (rank, rank)) + penalties[gone].matrices)
    met = weights[..., None] * own[:, None]
    schur = -((met @ inverses @ met.mH).flatten(2).mT @ moments).view(-1, n, n, rank, rank)

    # The damping is that of an orthonormal factor, so it is strongest on the weakest columns.
    curvature = _mean_curvature(misfit, kept, factors)
    top = curvature.amax(-1, keepdim=True)
    extra = damping * ratio(top.square(), curvature + torch.finfo(top.dtype).eps * top)
    blocks = (weights.mT @ moments).unflatten(2, (rank, rank)) + penalties[kept].matrices
    schur.diagonal(dim1=1, dim2=2).add_((blocks + extra[..., None] * identity(other)).permute(0, 2, 3, 1))

    descents = [double(part) for part in _descents(near, factors, penalties)]
    relayed = (met @ (inverses @ descents[gone][..., None]))[..., 0].mT @ other.conj()
    descent = (descents[kept] - relayed).flatten(1)[..., None]
    root = cholesky(schur.transpose(2, 3).reshape(-1, n * rank, n * rank), 1e-14)
    step = torch.linalg.solve_triangular(root, descent, upper=False)
    fall = (step.mH @ step).real[:, 0, 0]
    step = torch.linalg.solve_triangular(root.mH, step, upper=True).reshape(own.shape)
    trial = with_side(factors, kept, factors[kept] + step.to(factors[kept].dtype))
    return with_side(trial, gone, misfit.solve(gone, trial, replace(penalties[gone], inverse=None), accuracy)[0]), fall
