"""The balanced factors of a fit, with their derivative in closed form."""

from typing import Any

import torch
from torch import Tensor

from torchlr.core.precision import eager
from torchlr.linalg.factors import Factors, balancing, gram, jitter_for, ratio, rebased


def balanced(factors: Factors) -> Factors:
    """The same matrix as (U sqrt(s), conj(V) sqrt(s)). Columns whose singular values tie are taken not to turn."""
    return _Balanced.apply(*factors)


class _Balanced(torch.autograd.Function):
    """A change (dL, dR) of balanced factors is followed by the change of basis (L K, -R K^T) that rebalances them.

    With A = L^H dL + dL^H L and conj(B) = R^H dR + dR^H R, that is 2 K = (B - A) / (s_i + s_j) - (A + B) / (s_i - s_j).
    """

    @staticmethod
    def forward(ctx: Any, left: Tensor, right: Tensor) -> Factors:
        change, values = balancing((gram(left), gram(right)), jitter_for(left))
        factors = rebased((left, right), change)
        ctx.save_for_backward(*factors, *change, values)
        return factors

    @staticmethod
    @eager
    def backward(ctx: Any, by_left: Tensor, by_right: Tensor) -> Factors:
        left, right, to_left, to_right, values = ctx.saved_tensors
        sums, gaps = values[:, :, None] + values[:, None], values[:, :, None] - values[:, None]
        by_basis = (left.mH @ by_left - by_right.mT @ right.conj()) / 2
        stretch = ratio(by_basis + by_basis.mH, sums)
        turn = ratio(by_basis - by_basis.mH, gaps, gaps.abs() > jitter_for(left) ** 0.5 * sums)
        by_left = torch.baddbmm(by_left, left, stretch + turn, alpha=-1)
        by_right = torch.baddbmm(by_right, right, (stretch - turn).conj())
        return by_left @ to_left.mH, by_right @ to_right.mH
