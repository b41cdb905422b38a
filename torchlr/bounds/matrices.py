"""The argument X: a matrix, a pair of factors or a fit; its singular subspaces; and checks of what is claimed of it."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlr.core.checks import as_tensor, broadcast, check_finite, working_dtype
from torchlr.linalg.batches import flatten
from torchlr.linalg.factors import Factors, gaussian, implicit
from torchlr.linalg.svd import truncated_svd
from torchlr.structures import Structure

_FULL_SVD = 256  # past this size, only the leading singular vectors of a dense X are found


class Matrices(NamedTuple):
    """A batch of matrices in the caller's dtype: `parts` is (X,) or (left, right), with X = left @ right."""

    parts: tuple[Tensor, ...]
    batch: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[0].shape[-2], self.parts[-1].shape[-1]

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the work: double precision."""
        return working_dtype(torch.float64, *(part.dtype for part in self.parts))

    @property
    def eps(self) -> float:
        """The precision that the numbers came in."""
        return max(torch.finfo(p.dtype if _inexact(p) else torch.float64).eps for p in self.parts)

    def flat(self, batch: tuple[int, ...]) -> list[tuple[Tensor, ...]]:
        """The parts of each problem of a batch."""
        parts = (flatten(part.detach(), batch, 2).expand(math.prod(batch), -1, -1) for part in self.parts)
        return list(zip(*parts, strict=True))


def _inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def is_fit(value: Any) -> bool:
    """Whether this is a `Result`, which lives above this package."""
    return all(hasattr(value, name) for name in ("left", "right", "noise"))


def as_matrices(value: Any, name: str) -> Matrices:
    """A matrix (..., n1, n2), a pair (..., n1, r) and (..., r, n2), or a `Result`."""
    if is_fit(value):
        value = value.left, value.right
    is_pair = isinstance(value, tuple | list) and len(value) == 2 and all(getattr(p, "ndim", 0) > 1 for p in value)
    parts = tuple(as_tensor(part, name) for part in (value if is_pair else [value]))
    if parts[0].ndim < 2 or (is_pair and parts[0].shape[-1] != parts[1].shape[-2]):
        raise ValueError(
            f"{name} must be a Result, a matrix (..., n1, n2) or factors (..., n1, r) and (..., r, n2), but has "
            f"shape {' and '.join(str(tuple(part.shape)) for part in parts)}"
        )
    for part in parts:
        if part.numel() == 0:
            raise ValueError(f"{name} is empty: it has shape {tuple(part.shape)}")
        check_finite(part, name)
    return Matrices(parts, broadcast(f"the factors of {name}", *(part.shape[:-2] for part in parts)))


class Point(NamedTuple):
    """One X = left @ diag(values) @ right.mT, with orthonormal factors.

    `error` is how far, relative to its norm, X was from its rank and structure.
    """

    left: Tensor
    values: Tensor
    right: Tensor
    error: float

    @property
    def rank(self) -> int:
        return len(self.values)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)


def locate(parts: tuple[Tensor, ...], rank: int | None, eps: float, name: str) -> Point:
    """The singular subspaces of X, which must have this rank. None takes its numerical rank."""
    left, values, right = _decompose(parts, rank)
    if not values[0] > 0:
        raise ValueError(f"{name} is zero, so it has no rank and no bound; pass the matrix to be recovered")
    sizes = (values / values[0]).tolist()
    found = sum(size > max(10 * eps, 1e-13) for size in sizes)
    rank = found if rank is None else rank
    tail = sizes[rank] if rank < len(sizes) else 0.0
    if tail > tolerance(eps):
        raise ValueError(
            f"{name} is not of rank {rank}: its singular value {rank + 1} is {tail:.1e} of the first; raise rank, "
            f"or truncate it"
        )
    # Without a gap after it, the last singular value is only the largest of the rounding errors.
    if found < rank or (rank < len(sizes) and sizes[rank - 1] < min(tolerance(eps), 10 * tail)):
        lower = min(found, sum(size > tolerance(eps) for size in sizes)) if found >= rank else found
        raise ValueError(f"{name} has rank {lower}, not {rank}; the bound needs its true rank: pass rank={lower}")
    return Point(left[:, :rank], values[:rank], right[:, :rank], max(tail, eps))


def tolerance(eps: float) -> float:
    """How far X may be from its rank and structure: its rounding, or that of seven printed digits."""
    return max(1e-6, eps**0.5)


def _decompose(parts: tuple[Tensor, ...], rank: int | None) -> tuple[Tensor, Tensor, Tensor]:
    if len(parts) == 1:
        (matrix,) = parts
        if rank is None or min(matrix.shape) <= max(_FULL_SVD, 4 * rank):
            u, values, vh = torch.linalg.svd(matrix, full_matrices=False)
            return u, values, vh.mT
        shape = matrix.shape[0], matrix.shape[1]
        left, right = truncated_svd(implicit(matrix[None]), shape, rank + 1, matrix[None], 0, sweeps=3)
        parts = left[0], right[0].mT
    (left, first), (right, second) = torch.linalg.qr(parts[0]), torch.linalg.qr(parts[1].mT)
    u, values, vh = torch.linalg.svd(first @ second.mT, full_matrices=False)
    return left @ u, values, right @ vh.mT


def distance(point: Point, structure: Structure) -> float:
    """About ||X - P(X)||_F / ||X||_F, from random products: a difference of squares would cancel."""
    factors: Factors = (point.left * (point.values / point.values.norm()))[None], point.right[None]
    probe = gaussian((1, point.shape[1], 4), point.right, 0)
    projected = structure.project(factors, point.values.new_ones(1))(0, probe)
    return float((projected - factors[0] @ (factors[1].mT @ probe.conj())).norm()) / 2
