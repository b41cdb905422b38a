"""Leading singular subspaces of a matrix known by its products."""

import torch
from torch import Tensor

from torchlr.linalg.factors import Factors, Implicit, cholesky, gaussian, identity, jitter_for, square_svd
from torchlr.linalg.tall import Tall


def truncated_svd(
    matrix: Implicit, shape: tuple[int, int], rank: int, like: Tensor, seed: int, sweeps: int = 6
) -> Factors:
    """Balanced factors of the best rank-`rank` approximation, by subspace iteration. `like` leads with the batch."""
    width = min(rank + 6, *shape)
    right = gaussian((1, shape[1], width), like, seed).expand(len(like), -1, -1)
    for _ in range(sweeps):
        left = torch.linalg.qr(matrix(0, right)).Q
        right, core = torch.linalg.qr(matrix(1, left))
    u, s, vh = square_svd(core.mT, jitter_for(core) ** 0.5)
    root = s[..., None, :rank].sqrt()
    return left @ (u[..., :rank] * root), right @ (vh.mT[..., :rank] * root)


def nonbacktracking_subspace(
    matrix: Implicit, scales: Factors, echoes: Factors, first: Tensor, tall: Tall, sweeps: int = 4
) -> Tensor:
    """An orthonormal right factor for a very sparse matrix M, from a walk that never steps straight back.

    Plain subspace iteration localises on heavy rows, because M^T conj(M) returns each row's own energy to it. Here
    that part, `echoes[side]` = sum_j |M_ij|^2 scales[1 - side]_j, is taken out of every product. What is left is a
    Chebyshev recurrence, which needs about half the products. `scales` (B, n, 1) evens out the rows' counts.
    The walk starts from the right factor `first`.
    """
    previous, current = None, first * scales[1]
    for side in (0, 1) * sweeps:
        image = matrix(side, current)
        out = None if torch.is_grad_enabled() else image  # in place, which keeps a kernel's layout
        if previous is not None:
            image = torch.addcmul(image, echoes[side], previous, value=-1, out=out)
        previous, current = current, torch.mul(image, scales[side], out=out)
        if side:
            root = cholesky(tall.gram(current), jitter_for(current)).mH
            change = torch.linalg.solve_triangular(root, identity(root), upper=True)
            previous, current = tall.turned(previous, change.conj())[0], tall.turned(current, change)[0]
    return current
