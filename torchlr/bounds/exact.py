"""The bound from a Fisher matrix held whole."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.bounds.fisher import Fisher
from torchlr.linalg.factors import Factors, identity, power


class Estimate(NamedTuple):
    """The bound of one problem, for unit noise after whitening: the fields of `Bound`."""

    value: float
    stderr: float = 0.0
    reason: str | None = None
    pointwise: Tensor | None = None
    pointwise_stderr: Tensor | None = None


def resolution(eps: float) -> float:
    """The eigenvalue, relative to the largest, that cannot be told from zero where the products round at `eps`."""
    return max(1e-13, 10 * eps)


def invert(fisher: Tensor, eps: float, reason: str | None, spread: Callable[[Tensor], Tensor] | None) -> Estimate:
    """The trace of the inverse of a Fisher matrix in orthonormal coordinates, and the variance of chosen values.

    `reason` says why it is singular, if that is known. `spread` takes directions (k, size) and sums, over them, the
    squared change of each chosen value.
    """
    floor = resolution(eps) * torch.linalg.matrix_norm(fisher, 1)
    factor, failed = torch.linalg.cholesky_ex(fisher)
    root, null = fisher, fisher[:0]
    if not (failed or reason):
        root = torch.linalg.solve_triangular(factor, identity(factor), upper=False).conj()
    if failed or reason or not power(root).sum() * floor < 1:
        values, vectors = torch.linalg.eigh(fisher)
        seen = values > resolution(eps) * values[-1]
        root, null = vectors.mT[seen] * values[seen, None].rsqrt(), vectors.mT[~seen]
    if len(null):
        reason = reason or (
            f"X can move in {len(null)} of its {len(fisher)} directions without changing the measurements"
        )
    value = math.inf if reason else float(power(root).sum())
    if spread is None:
        return Estimate(value, 0.0, reason)
    if not len(root):
        return Estimate(value, 0.0, reason, torch.full_like(spread(null), math.inf))
    pointwise = spread(root)
    if len(null):
        unseen = spread(null) > 1e3 * resolution(eps) * spread(identity(fisher))
        pointwise = pointwise.masked_fill(unseen, math.inf)
    return Estimate(value, 0.0, reason, pointwise)


def exact(fisher: Fisher, reason: str | None, index: Factors | None) -> Estimate:
    """The bound on a `Tangent`, and that of the entries at `index`."""
    spread = None if index is None else lambda directions: _spread(fisher, directions, index)
    return invert(fisher.matrix(), fisher.sensing.eps, reason, spread)


def _spread(fisher: Fisher, directions: Tensor, index: Factors) -> Tensor:
    tangent = fisher.tangent
    steps, (n1, n2), rank = tangent.lift(directions), tangent.shape, tangent.rank
    if 100 * len(index[0]) * rank < ((n1 + n2) * rank) ** 2:
        size = max(1, 2**22 // max(1, len(index[0])))
        return torch.stack([power(fisher.entries(part, index)).sum(0) for part in steps.split(size)]).sum(0)
    # With many entries, all n1 n2 of them cost less: three contractions of the steps' covariance.
    (p, q), u, v = tangent.halves(steps), tangent.left, tangent.right
    rows = torch.einsum("kia,kib->iab", p, p.conj()).flatten(1) @ (v[:, :, None] * v.conj()[:, None]).flatten(1).mT
    cols = (u[:, :, None] * u.conj()[:, None]).flatten(1) @ torch.einsum("kja,kjb->jab", q, q.conj()).flatten(1).mT
    cross = (torch.einsum("kia,kjb->iajb", p, q.conj()) * v.mT[:, :, None] * u.conj()[:, None, None]).sum((1, 3))
    return (rows + cols + 2 * cross).real.clamp(min=0)[index]
