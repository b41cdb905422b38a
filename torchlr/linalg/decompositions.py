"""Decompositions of a batch of matrices, in forms that an accelerator can batch.

On CUDA, PyTorch loops over the batch for a QR, for `eigvals` and for an SVD past 32 x 32, and its batched `eigh` fails
on tens of thousands of matrices. On the CPU these functions are PyTorch's own.
"""

import math

import torch
from torch import Tensor

from torchlr.linalg import host

_MOST_EIGENPROBLEMS = 2**14  # in one call; cuSOLVER is reported to fail above about 32,000
_LARGEST_BATCHED_SVD = 32  # the limit of cuSOLVER's batched Jacobi method
_LARGEST_BATCHED_LU = 16  # past this, PyTorch may hand a batch to MAGMA, which waits for the device
_LARGEST_HOST_SVD = 256  # past this, one matrix alone keeps the device busy
_LAUNCHES_PER_COLUMN = 4  # a column of `_householder`, in QRs of one matrix, by a count of their launches


def _count(matrices: Tensor) -> int:
    return math.prod(matrices.shape[:-2])


def qr(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The thin Q and R."""
    if not _reflects(matrices):
        return torch.linalg.qr(matrices)
    reflectors, upper = _householder(matrices)
    # The product of the reflections is I - V T V^H, where T^-1 is the strict upper triangle of V^H V, plus I / 2.
    size = reflectors.shape[-1]
    eye = torch.eye(matrices.shape[-2], size, dtype=matrices.dtype, device=matrices.device)
    inverse = (reflectors.mH @ reflectors).triu(1) + eye[:size] / 2
    return eye - reflectors @ torch.linalg.solve_triangular(inverse, reflectors[..., :size, :].mH, upper=True), upper


def triangle(matrices: Tensor) -> Tensor:
    """The R of `qr` alone. It is not to be differentiated."""
    return _householder(matrices)[1] if _reflects(matrices) else torch.linalg.qr(matrices, mode="r").R


def _reflects(matrices: Tensor) -> bool:
    """Whether a loop over the columns is shorter than the device's loop over the batch."""
    return not host.is_host(matrices) and 0 < _LAUNCHES_PER_COLUMN * min(matrices.shape[-2:]) < _count(matrices)


def _householder(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The unit vectors v of the reflections I - 2 v v^H, as columns, and R. A zero column has a zero vector."""
    peak = matrices.detach().abs().amax(-2, keepdim=True)
    peak = torch.where(peak > 0, peak, 1)  # scaled by it, no square overflows
    rest, vectors, lines = matrices / peak, [], []
    least = torch.finfo(peak.dtype).tiny ** 0.4  # a shorter column counts as zero, since its squares underflow
    for k in range(min(matrices.shape[-2:])):
        head, tail = rest[..., :1, :1], rest[..., 1:, :1]
        norm = torch.linalg.vector_norm(rest[..., :1], dim=-2, keepdim=True)
        vector = torch.cat([head + torch.where(head == 0, 1, head.sgn()) * norm, tail], -2)
        length = torch.linalg.vector_norm(vector, dim=-2, keepdim=True)
        vector = vector * (1 / torch.where(length > least, length, torch.inf))
        rest = torch.addcmul(rest, vector, vector.mH @ rest, value=-2)
        vectors.append(torch.nn.functional.pad(vector, (0, 0, k, 0)))
        lines.append(torch.nn.functional.pad(rest[..., :1, :], (k, 0)))
        rest = rest[..., 1:, 1:]
    return torch.cat(vectors, -1), torch.cat(lines, -2) * peak


def solve(matrices: Tensor, targets: Tensor) -> Tensor:
    """matrices^-1 targets, for targets (..., n, k). A singular matrix gives infinities, and no error."""
    if not _lu_waits(matrices):
        return _by_lu(matrices, targets)
    q, r = qr(matrices)
    return torch.linalg.solve_triangular(r, q.mH @ targets, upper=True)


def invert(matrices: Tensor) -> Tensor:
    """The inverses, by `solve`."""
    eye = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return solve(matrices, eye.expand_as(matrices))


def solve_definite(matrices: Tensor, targets: Tensor) -> Tensor:
    """`solve` for Hermitian positive definite matrices."""
    if not _lu_waits(matrices):
        return _by_lu(matrices, targets)
    root = torch.linalg.cholesky_ex(matrices).L
    return torch.linalg.solve_triangular(root.mH, torch.linalg.solve_triangular(root, targets, upper=False), upper=True)


def _by_lu(matrices: Tensor, targets: Tensor) -> Tensor:
    # With one dimension fewer than the matrices, targets could be taken for a batch of vectors.
    return torch.linalg.solve_ex(matrices, targets[(None,) * (matrices.ndim - targets.ndim)]).result


def _lu_waits(matrices: Tensor) -> bool:
    return matrices.shape[-1] > _LARGEST_BATCHED_LU and not host.is_host(matrices) and _count(matrices) > 1


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues, ascending, and eigenvectors of Hermitian matrices. It waits for the device."""
    if _count(matrices) <= _MOST_EIGENPROBLEMS:
        return torch.linalg.eigh(matrices)
    values, vectors = zip(*map(torch.linalg.eigh, matrices.flatten(0, -3).split(_MOST_EIGENPROBLEMS)), strict=True)
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(vectors).reshape(matrices.shape)


def eigvals(matrices: Tensor) -> Tensor:
    """The eigenvalues of small general matrices. The whole batch goes to the host and back, with one wait."""
    return torch.linalg.eigvals(matrices.to("cpu")).to(matrices.device)


def svd(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin U, s and V^H. It waits for the device; many matrices of middling size go to the host and back."""
    looped = _count(matrices) > 1 and _LARGEST_BATCHED_SVD < max(matrices.shape[-2:]) <= _LARGEST_HOST_SVD
    u, s, vh = torch.linalg.svd(matrices.to("cpu") if looped else matrices, full_matrices=False)
    return u.to(matrices.device), s.to(matrices.device), vh.to(matrices.device)
