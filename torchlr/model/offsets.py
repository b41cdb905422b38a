"""Row and column offsets, as the first two columns of the factors: left = [a, 1, U] and right = [1, b, V].

The columns of ones are held there by a prior of almost infinite precision, so that every half-step serves as it is.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.backends.misfit import Misfit
from torchlr.linalg.factors import Factors, balance, identity, jitter_for, ratio
from torchlr.linalg.passes import FactorPasses

OFFSETS = 2
"""The columns that they take."""


def ones_column(side: int, like: Tensor) -> Tensor:
    """(r,): true at the column of ones in the factor of `side`."""
    return torch.arange(like.shape[-1], device=like.device) == 1 - side


def pinned(side: int, precision: Tensor, linear: Tensor) -> tuple[Tensor, Tensor]:
    """A prior's precision (..., r, r) and linear term (..., r), with the column of ones held at one."""
    ones, stiffness = ones_column(side, linear), 128 / torch.finfo(linear.dtype).eps
    precision = precision.masked_fill(ones | ones[:, None], 0) + torch.diag_embed(ones.to(linear.dtype) * stiffness)
    return precision, linear.masked_fill(ones, stiffness)


def row_mean(factor: Tensor, measured: Tensor) -> Tensor:
    """The mean (B, 1, r) of the rows where `measured` (B, n) is one."""
    return ratio(measured[:, None].to(factor.dtype) @ factor, measured.sum(1)[:, None, None])


def holds_offsets(factors: Factors) -> bool:
    """Whether the factors have their columns of ones."""
    return bool(torch.cat([factors[0][..., 1], factors[1][..., 0]], 1).sub(1).abs().max() < 1e-4)


def with_offsets(factors: Factors, misfit: Misfit, width: int) -> Factors:
    """Factors of this width in the form with offsets: the means of X, and the leading part of the rest."""
    means = [
        row_mean(factor, (sums > 0).to(sums.dtype)) for factor, sums in zip(factors, misfit.weight_sums, strict=True)
    ]
    centred = factors[0] - means[0], factors[1] - means[1]
    left, right = (factor[..., : width - OFFSETS] for factor in balance(centred)[0])
    a, b = centred[0] @ means[1].mT, factors[1] @ means[0].mT
    return torch.cat([a, torch.ones_like(a), left], -1), torch.cat([torch.ones_like(b), b, right], -1)


def centring_and_balancing(moments: Factors, means: Factors, passes: FactorPasses) -> Factors:
    """The change of basis that keeps the ones, gives a, U and V zero means, and balances U and V.

    `moments` are the factors' Gram matrices, and `means` (B, 1, r) their mean rows.
    """
    eye = identity(moments[0])
    to_b = eye[:, 1:2] * means[0].masked_fill(ones_column(0, eye), 0)
    to_a = eye[:, 0:1] * pad(means[1][..., OFFSETS:], (OFFSETS, 0))
    centring = (eye - to_b) @ (eye + to_a.mT), (eye + to_b.mT) @ (eye - to_a)
    left, right = (
        (basis.mH @ moment @ basis)[:, OFFSETS:, OFFSETS:] for basis, moment in zip(centring, moments, strict=True)
    )
    rest = passes.balancing((left, right), jitter_for(eye))[0]
    return centring[0] @ _beside_offsets(rest[0]), centring[1] @ _beside_offsets(rest[1])


def _beside_offsets(change: Tensor) -> Tensor:
    change = pad(change, (OFFSETS, 0, OFFSETS, 0))
    return change + identity(change)[:, :OFFSETS] @ identity(change)[:OFFSETS]
