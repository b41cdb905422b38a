"""The steps of the paper's three methods, as pure functions of X = left @ right.mT.

The solvers repeat them until they converge, and `fixed_steps` a given number of times. How a least-squares problem in
one factor is solved is left to a back end.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.linalg.decompositions import qr
from torchlr.linalg.factors import Factors, Implicit, best_fit, factored, gram, inverse, with_side
from torchlr.structures import Linear

SIDES = (1, 0)
"""The order of a sweep: the right factor, then the left."""
Projector = Callable[[Factors], Implicit]
"""The member of a structure that is closest to the factors' product: the paper's P_chi."""
ProximalFit = Callable[[int, Factors, Tensor, Tensor], Tensor]
"""(side, factors, weight, centre) to the x on that side that minimises the objective plus weight |x - centre|^2."""


def als_update(side: int, factors: Factors, solved: Tensor, project: Projector | None) -> Tensor:
    """ALS's new factor: the least-squares one, `solved`; or with a structure, its refit to the projection of X."""
    if project is None:
        return solved
    return best_fit(project(with_side(factors, side, solved)), side, factors[1 - side])


def ale_step(structure: Linear, h: Tensor, right: Tensor, by_columns: bool) -> tuple[Factors, Tensor]:
    """Fit L and then R to S(h), and the parameters h to L R. L is S(h)'s first r columns, if `by_columns`."""
    matrix = structure.matrix(h)
    left = first_columns(matrix, right) if by_columns else best_fit(matrix, 0, right)
    factors = left, best_fit(matrix, 1, left)
    return factors, structure.parameters(factors)


def first_columns(matrix: Implicit, right: Tensor) -> Tensor:
    """An orthonormal basis of the first r columns: L R depends on their span alone, and they are nearly dependent.

    Only the shape, dtype and device of `right` count.
    """
    picker = torch.eye(right.shape[1], right.shape[2], dtype=right.dtype, device=right.device)
    return qr(matrix(0, picker.expand_as(right)))[0]


class Split(NamedTuple):
    """ADLS's variables, in the paper's names: `structured` is (S, Z), `fitted` is (L, R), and `dual` is (T, U)."""

    structured: Factors
    fitted: Factors
    dual: Factors


def adls_step(
    split: Split,
    fit: ProximalFit,
    project: Projector | None,
    mu: Tensor,
    lam: Callable[[Tensor], Tensor],
    dual_step: float,
) -> Split:
    """Update R, Z and U; then L, S and T.

    `mu` (B, 1, 1) weighs the structure. `lam` gives the weights (B, 1, r) that tie a factor to its copy, from the Gram
    matrix of the other factor.
    """
    structured, fitted, dual = split
    target = factored(structured) if project is None else project(structured)
    for side in SIDES:
        other = structured[1 - side]
        moments = gram(other)
        weight = lam(moments)
        new = fit(side, with_side(structured, side, fitted[side]), weight, structured[side] - dual[side])
        normal = mu * moments + torch.diag_embed(weight[:, 0])
        copy = (mu * target(side, other) + weight * (new + dual[side])) @ inverse(normal).mT
        dual = with_side(dual, side, dual[side] + dual_step * (new - copy))
        structured, fitted = with_side(structured, side, copy), with_side(fitted, side, new)
    return Split(structured, fitted, dual)
