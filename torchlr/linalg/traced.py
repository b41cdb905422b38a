"""Small linear algebra that `torch.compile` and `torch.func` can follow, to any order of derivative.

Nothing here reads a value, draws a random number or writes in place. An SVD waits for the device, so none is taken.
The floors assume data whose largest value is about 1.
"""

import torch
from torch import Tensor

from torchlr.linalg.decompositions import solve_definite
from torchlr.linalg.factors import Factors, Implicit, diagonal, identity, jitter_for, power
from torchlr.linalg.rows import solve_all

_WIDEST_FUSED = 8  # the compiler takes minutes over a wider elimination
_INFLATION = 16  # of a Gram matrix's rounding error: with this on its diagonal, Cholesky's method does not fail


def scattered(rows: int, columns: int, like: Tensor) -> Tensor:
    """(B, rows, columns) numbers cos(k^2), which are as good as uncorrelated, and the same on every device."""
    numbers = torch.arange(1, rows * columns + 1, dtype=torch.float64, device=like.device).square().cos()
    return numbers.to(like.dtype).view(columns, rows).mT.expand(like.shape[0], -1, -1)


def solve_columns(matrices: Tensor, targets: Tensor) -> Tensor:
    """matrices^-1 targets for n definite systems that lie along the last dimension: (B, r, r, n) and (B, r, k, n).

    The compiler is given an elimination element by element, which it fuses into one loop over the systems.
    """
    rank = matrices.shape[1]
    if not _fuses(matrices):
        by_row = matrices.movedim(3, 1), targets.movedim(3, 1)
        solved = solve_definite(*by_row) if torch.compiler.is_compiling() else solve_all(*by_row)
        return solved.movedim(1, 3)
    upper = [list(row.unbind(1)) for row in matrices[:, :, :, None].unbind(1)]
    x = list(targets.unbind(1))
    for k in range(rank):
        for i in range(k + 1, rank):
            multiple = upper[k][i] / upper[k][k]
            x[i] = torch.addcmul(x[i], multiple, x[k], value=-1)
            for j in range(i, rank):
                upper[i][j] = torch.addcmul(upper[i][j], multiple, upper[k][j], value=-1)
    for k in range(rank - 1, -1, -1):
        for j in range(k + 1, rank):
            x[k] = torch.addcmul(x[k], upper[k][j], x[j], value=-1)
        x[k] = x[k] / upper[k][k]
    return torch.stack(x, 1)


def small_inverse(matrix: Tensor) -> Tensor:
    """The inverse of definite matrices (B, r, r)."""
    columns = matrix.permute(1, 2, 0)[None]
    return solve_columns(columns, identity(matrix)[..., None].expand_as(columns))[0].permute(2, 0, 1)


def exact_gram(factor: Tensor) -> Tensor:
    """factor^H factor. A compiled graph keeps the caller's TF32 setting, under which a product could be indefinite."""
    return thin_product(factor.mH, factor)


def thin_product(first: Tensor, second: Tensor, plus: Tensor | None = None, sign: int = 1) -> Tensor:
    """`plus` + `sign` first @ second, for a `first` of a few rows. The compiler fuses a sum, but no product."""
    if not _fuses(first):
        return first @ second if plus is None else torch.baddbmm(plus, first, second, alpha=sign)
    product = (first[..., None] * second[:, None]).sum(2)
    return product if plus is None else plus + sign * product


def _fuses(tensor: Tensor) -> bool:
    return torch.compiler.is_compiling() and tensor.shape[1] <= _WIDEST_FUSED and not tensor.is_complex()


def leading_factors(matrix: Implicit, right: Tensor, sweeps: int = 2) -> Factors:
    """Nearly balanced factors of nearly the best approximation, by subspace iteration from `right`."""
    eye, floor = identity(right), torch.finfo(right.dtype).eps ** 2
    inflation, least = 1 + _INFLATION * jitter_for(right) * eye, floor * eye

    def orthonormal(factor: Tensor) -> Tensor:
        root = torch.linalg.cholesky_ex(torch.addcmul(least, exact_gram(factor), inflation)).L
        return torch.linalg.solve_triangular(root.mH, factor, upper=True, left=False)

    left = orthonormal(matrix(0, right))
    for _ in range(sweeps - 1):
        left = orthonormal(matrix(0, orthonormal(matrix(1, left))))
    right = matrix(1, left)
    root = (power(right).sum(1, keepdim=True) + floor) ** 0.25
    return left * root, right / root


def towards_balance(factors: Factors) -> Factors:
    """A change of basis (T, T^-T) that brings the factors' Gram matrices G0 and conj(G1) closer to each other.

    To first order T = I + K, where S K + K S = conj(G1) - G0 and S is their sum. One step of the alternating direction
    implicit iteration gives a K that is never too long, and whose norm is at most 1 / 2.
    """
    first, second = exact_gram(factors[0]), exact_gram(factors[1]).conj()
    total, eye = first + second, identity(first)
    shift = diagonal(total).mean(1)[:, None, None] + torch.finfo(total.dtype).eps
    inverse = small_inverse(torch.addcmul(total, shift, eye))
    change = torch.addcmul(eye, shift, inverse @ (second - first) @ inverse, value=2)
    return change, small_inverse(change).mT
