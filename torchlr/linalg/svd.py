"""Leading singular subspaces of a matrix known by its products."""

import torch
from torch import Tensor

from torchlr.linalg.factors import Factors, Implicit, cholesky, gaussian, identity, jitter_for, square_svd
from torchlr.linalg.passes import FactorPasses


def truncated_svd(
    matrix: Implicit, shape: tuple[int, int], rank: int, like: Tensor, seed: int, sweeps: int = 6
) -> Factors:
    """Balanced factors of the best rank-`rank` approximation, by subspace iteration. `like` leads with the batch."""
    width = min(rank + 6, *shape)
    right = gaussian((1, shape[1], width), like, seed).expand(len(like), -1, -1)
    for _ in range(sweeps):
        left = _span(matrix(0, right))
        right = _span(image := matrix(1, left))
    u, s, vh = square_svd(image.mT @ right.conj(), jitter_for(image) ** 0.5)
    root = s[..., None, :rank].sqrt()
    return left @ (u[..., :rank] * root), right @ (vh.mT[..., :rank] * root)


def _span(matrix: Tensor) -> Tensor:
    """An orthonormal basis of the columns, with the derivative of their span, which is finite at any rank."""
    basis, triangle = torch.linalg.qr(matrix.detach())
    if not matrix.requires_grad:
        return basis
    change = matrix - matrix.detach()  # zero, but it carries the graph
    inverse = torch.linalg.pinv(triangle, rtol=torch.finfo(matrix.dtype).eps ** 0.5)
    return basis + (change - basis @ (basis.mH @ change)) @ inverse


def nonbacktracking_subspace(
    matrix: Implicit, scales: Factors, diagonals: Factors, first: Tensor, passes: FactorPasses, sweeps: int = 4
) -> Tensor:
    """An orthonormal right factor for a very sparse matrix M, from a walk that never steps straight back.

    Plain subspace iteration localises on heavy rows, because M^T conj(M) returns each row's own squares to it. Here
    that part, `diagonals[side]` = sum_j |M_ij|^2 scales[1 - side]_j, is taken out of every product. What is left is a
    Chebyshev recurrence, which needs about half the products. `scales` (B, n, 1) evens out the rows' counts.
    The walk starts from the right factor `first`.
    """
    previous, current = None, first * scales[1]
    for side in (0, 1) * sweeps:
        image = matrix(side, current)
        out = None if torch.is_grad_enabled() else image  # in place, which keeps a kernel's layout
        if previous is not None:
            image = torch.addcmul(image, diagonals[side], previous, value=-1, out=out)
        previous, current = current, torch.mul(image, scales[side], out=out)
        if side:
            root = cholesky(passes.gram(current), jitter_for(current)).mH
            change = torch.linalg.solve_triangular(root, identity(root), upper=True)
            previous, current = passes.transformed(previous, change.conj())[0], passes.transformed(current, change)[0]
    return current
