"""Many small semidefinite systems, one for each row of a factor: matrices (B, n, r, r) and vectors (B, n, r).

LAPACK takes such systems one at a time, which on the CPU costs several times their arithmetic. Gauss-Jordan
elimination with the systems along the last dimension does them all in a few vector operations for each pivot.
"""

import torch
from torch import Tensor
from torch.nn.functional import threshold

from torchlr.core.precision import is_transformed
from torchlr.linalg.decompositions import solve_definite
from torchlr.linalg.factors import diagonal, identity, jitter_for, negligible

_MANY, _WIDEST = 256, 24  # systems and unknowns; with fewer of the first or more of the second, LAPACK is faster
_COMPLEX_BY_LAPACK = 8  # unknowns, from which it inverts complex matrices twice as fast
_CHUNK = 2**19  # elements eliminated at a time, so that they stay in the cache


def solve_each(matrices: Tensor, vectors: Tensor, *, definite: bool = False) -> Tensor:
    """Each vector times the inverse of its matrix, which is damped at rounding level unless it is `definite`."""
    return solve_all(matrices, vectors[..., None], definite=definite)[..., 0]


def invert_each(matrices: Tensor) -> Tensor:
    """The inverses, damped at rounding level. They may come with the rows of the factor adjacent in memory."""
    if matrices.is_complex() and matrices.shape[-1] >= _COMPLEX_BY_LAPACK and _suits_elimination(matrices):
        roots, failed = torch.linalg.cholesky_ex(_damped(matrices))
        if not failed.any():
            return torch.cholesky_inverse(roots).mH
    return solve_all(matrices, identity(matrices).expand_as(matrices), definite=False)


def solve_all(matrices: Tensor, targets: Tensor, *, definite: bool = True) -> Tensor:
    """`solve_each` for several vectors a row, (B, n, r, k)."""
    if _suits_elimination(matrices, targets):
        return _eliminated(matrices, targets, definite)
    return solve_definite(matrices if definite else _damped(matrices), targets)


def times_rows(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each vector times its matrix. One matrix (B, 1, r, r) may serve all the rows."""
    if matrices.shape[1] == 1:
        return vectors @ matrices[:, 0].mT
    if matrices.stride(1) == 1:
        return (matrices.movedim(1, 3) * vectors.mT.contiguous()[:, None]).sum(2).mT
    return (matrices @ vectors[..., None])[..., 0]


def _suits_elimination(matrices: Tensor, *others: Tensor) -> bool:
    problems, rows, rank, _ = matrices.shape
    if problems * rows < _MANY or rank > _WIDEST or matrices.device.type != "cpu" or is_transformed():
        return False
    return not (torch.is_grad_enabled() and any(part.requires_grad for part in (matrices, *others)))


def _damp(scale: Tensor, original: Tensor, jitter: float, dim: int) -> None:
    """Raise diagonals `scale` (along `dim`) in place, to make the matrices invertible; a zero matrix becomes I.

    Autograd keeps the `original` diagonals, which must then be a copy.
    """
    floor = torch.finfo(scale.dtype).eps ** 2
    top = threshold(original.amax(dim, keepdim=True), negligible(scale), 1 / floor)
    scale.mul_(1 + jitter).add_(top, alpha=floor)


def _damped(matrices: Tensor) -> Tensor:
    damped = matrices.clone()
    _damp(diagonal(damped), diagonal(matrices), jitter_for(matrices), -1)
    return damped


def _eliminated(matrices: Tensor, targets: Tensor, definite: bool) -> Tensor:
    """matrices^-1 targets, for targets (B, n, r, k). Definite matrices need no pivoting."""
    problems, rows, rank, _ = matrices.shape
    dim = int(problems == 1)
    size = max(1, _CHUNK // (rank * (rank + targets.shape[-1]) * (1 if dim else rows)))
    whole, solved = size >= matrices.shape[dim], []
    for part in (
        [(matrices, targets)] if whole else zip(matrices.split(size, dim), targets.split(size, dim), strict=True)
    ):
        table = matrices.new_empty(rank, rank + targets.shape[-1], *part[0].shape[:2])
        torch.cat([side.permute(2, 3, 0, 1) for side in part], 1, out=table)
        if not definite:
            scale = table.diagonal().real.movedim(-1, 0)
            _damp(scale, scale, jitter_for(matrices), 0)
        for k in range(rank):
            column, table = table.split((1, table.shape[1] - 1), 1)
            pivot_row = table[k]
            row = pivot_row / column[k]
            table.addcmul_(column, row, value=-1)
            pivot_row.copy_(row)
        solved.append(table)
    return (solved[0] if whole else torch.cat(solved, 2 + dim)).permute(2, 3, 0, 1)
