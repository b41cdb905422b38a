"""Leading singular subspaces of a matrix known by its products."""

import torch
from torch import Tensor

from torchlr.linalg.decompositions import qr, svd
from torchlr.linalg.factors import (
    Factors,
    Implicit,
    cholesky,
    double,
    gaussian,
    gram,
    identity,
    jitter_for,
    ratio,
    square_svd,
)
from torchlr.linalg.passes import FactorPasses

_SPARE = 3  # columns of a Lanczos block beyond the rank
_NOISE_EDGE = 2  # of the dropped diagonal: the holes alone give eigenvalues up to 1 to 3 times its mean
# At a low rank a row needs few entries, and so the leading eigenvalues stand least clear, while a step costs least.
_COLUMN_STEPS, _STEPS = 16, (4, 16)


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


def krylov_svd(matrix: Implicit, shape: tuple[int, int], rank: int, like: Tensor, seed: int, blocks: int) -> Factors:
    """`truncated_svd` by block Lanczos, in 2 `blocks` - 1 products, with no gradient.

    It needs half of the products of subspace iteration where the leading values stand barely clear of the others.
    """
    width = min(rank + _SPARE, *shape)
    basis = qr(gaussian((1, shape[1], width), like, seed).expand(len(like), -1, -1))[0]
    images = [matrix(0, basis)]
    for _ in range(min(blocks, shape[1] // width) - 1):
        block = qr(torch.cat([basis, matrix(1, images[-1])], -1))[0][..., -width:]
        basis = torch.cat([basis, block], -1)
        images.append(matrix(0, block))
    image = torch.cat(images, -1)
    turn, squares, _ = (part[..., :rank] for part in svd(gram(image)))
    root = squares[:, None] ** 0.25
    return image @ ratio(turn, root), basis @ (turn.conj() * root)


def _span(matrix: Tensor) -> Tensor:
    """An orthonormal basis of the columns, with the derivative of their span, which is finite at any rank."""
    basis, triangle = qr(matrix.detach())
    if not matrix.requires_grad:
        return basis
    change = matrix - matrix.detach()  # zero, but it carries the graph
    u, s, vh = svd(triangle)
    inverse = ratio(vh.mH, s[:, None], s[:, None] > torch.finfo(s.dtype).eps ** 0.5 * s[:, None, :1]) @ u.mH
    return basis + (change - basis @ (basis.mH @ change)) @ inverse


def sampled_subspace(
    matrix: Implicit, squares: Implicit, counts: Factors, first: Tensor, passes: FactorPasses
) -> Tensor:
    """An orthonormal right factor of a matrix M with holes, by subspace iteration from the factor `first`.

    `squares` is the matrix of the |M_ij|^2, and `counts` (B, n) are each side's entries in a row, which are evened
    out. The Gram matrix M^T conj(M) is taken without its diagonal, which only shows where the heavy rows are. What
    is left has large negative eigenvalues, so the iteration is a Chebyshev filter that damps all from those up to
    the noise, and only the most positive grow.
    """
    rows, cols = map(_evening, counts)
    dropped = squares(1, rows) * cols
    holes = (1 - counts[0].mean(1) / cols.shape[1]).clamp(min=0)[:, None, None]
    lowest, noise = -dropped.amax(1, keepdim=True), _NOISE_EDGE * holes * dropped.mean(1, keepdim=True)
    unit = ratio(torch.full_like(noise, 4), noise - lowest)
    on_image, on_current = cols * unit, -(dropped + (noise + lowest) / 2) * unit

    previous, current = None, first * cols
    del first  # on a large problem, the iteration below is the peak of memory
    for _ in range(_steps(current.shape[-1])):
        image = _scaled(matrix(1, _scaled(matrix(0, current), rows)), on_image).addcmul_(on_current, current)
        if previous is not None:
            image.sub_(previous)
        change = orthonormalising(passes.gram(image))
        previous, current = passes.rebased(current, change), passes.rebased(image, change)
    return current


def nonbacktracking_subspace(
    matrix: Implicit, squares: Implicit, counts: Factors, first: Tensor, passes: FactorPasses, rank: int
) -> Tensor:
    """`sampled_subspace` for a large sparse M, by a walk over its entries that never steps straight back.

    What a row would return to itself is taken out of every product, which damps the noise row by row, with no bound
    on its spectrum. That saves a third of the products, but a small or dense M can lead it to negative eigenvalues.
    Of the span of `first`, the `rank` directions that grew most are kept.
    """
    scales = _evening(counts[0]), _evening(counts[1])
    echoes = squares(0, scales[1]).contiguous(), squares(1, scales[0]).contiguous()
    previous, current, changes = None, first * scales[1], []
    del first
    current = passes.arranged(current)
    for side in (0, 1) * _steps(rank):
        image = matrix(side, current)
        if previous is not None:
            image = (image.addcmul if torch.is_grad_enabled() else image.addcmul_)(echoes[side], previous, value=-1)
        previous, current = current, _scaled(image, scales[side])
        if side:
            change = orthonormalising(passes.gram(current))
            previous, current = passes.rebased(previous, change.conj()), passes.rebased(current, change)
            changes.append(change)
    if current.shape[-1] == rank:
        return current
    del previous
    shrinkage = double(changes[-2]) @ double(changes[-1])
    least = square_svd(shrinkage, jitter_for(current) ** 0.5)[2].mH[..., -rank:]
    kept = least @ least[:, :rank].mH  # free of the SVD's signs, which may differ between processes
    return current @ (kept @ orthonormalising(gram(kept))).to(current.dtype)


def _steps(rank: int) -> int:
    fewest, most = _STEPS
    return min(max(_COLUMN_STEPS // rank, fewest), most)


def _evening(counts: Tensor) -> Tensor:
    """Scales (B, n, 1) that even out rows with these counts."""
    return ratio(torch.ones_like(counts), counts + counts.mean(1, keepdim=True))[..., None]


def orthonormalising(moment: Tensor) -> Tensor:
    """The triangular change of basis that makes columns with this Gram matrix orthonormal."""
    root = cholesky(moment, jitter_for(moment)).mH
    return torch.linalg.solve_triangular(root, identity(root), upper=True)


def _scaled(product: Tensor, scales: Tensor) -> Tensor:
    """In place where autograd allows, which keeps a kernel's layout."""
    return product * scales if torch.is_grad_enabled() else product.mul_(scales)
