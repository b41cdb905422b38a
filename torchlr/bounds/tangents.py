"""Orthonormal coordinates on the tangent space at X = U S V^T, for matrices with no structure and p.s.d. ones.

A tangent matrix is P V^T + U Q^T, held as a "step": P above Q, of shape (k, n1 + n2, r).
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlr.bounds.matrices import Point
from torchlr.linalg.cg import Map
from torchlr.linalg.decompositions import eigh
from torchlr.linalg.factors import Factors
from torchlr.linalg.rows import times_rows


class Tangent(ABC):
    """`size` coordinates of `dtype`, in which the Euclidean norm is the Frobenius norm of the tangent matrix.

    The unitary H = [U, U_perp] is kept as r Householder reflectors, so U_perp is never formed.
    """

    size: int
    dtype: torch.dtype
    right: Tensor

    def __init__(self, point: Point) -> None:
        self.shape, self.rank = point.shape, point.rank
        self._reflectors = torch.geqrf(point.left)
        self.left = torch.linalg.householder_product(*self._reflectors).contiguous()

    @abstractmethod
    def lift(self, coordinates: Tensor) -> Tensor:
        """The steps of coordinates (k, size)."""

    @abstractmethod
    def lower(self, step: Tensor) -> Tensor:
        """The adjoint of `lift`."""

    @abstractmethod
    def preconditioner(self, blocks: Tensor) -> Map:
        """An approximate inverse of the Fisher matrix, from its blocks for the rows of a step: see `inverted`."""

    def halves(self, step: Tensor) -> Factors:
        """P and Q."""
        return step[:, : self.shape[0]], step[:, self.shape[0] :]

    def _turn(self, x: Tensor, back: bool) -> Tensor:
        """H x, or H^H x if `back`, for x (k, n1, r)."""
        if x.is_complex() and not self.left.is_complex():
            x = x.real
        wide = x.transpose(0, 1).flatten(1).resolve_conj()
        return torch.ormqr(*self._reflectors, wide, transpose=back).unflatten(1, (len(x), -1)).transpose(0, 1)


def inverted(blocks: Tensor, floor: float = 1e-13) -> Tensor:
    """The inverses of blocks (n, r, r), or of multiples of the identity (n, 1, 1). A null direction gets the
    weight of the block's strongest."""
    values, vectors = eigh(blocks)
    top = values[:, -1:]
    values = torch.where(values > floor * top, values, torch.where(top > 0, top, top.max()))
    return (vectors / values[:, None]) @ vectors.mH


def times_blocks(blocks: Tensor, x: Tensor) -> Tensor:
    """Each row of x (k, n, r) times its block."""
    if blocks.shape[-1] == 1:
        return x * blocks[..., 0]
    return times_rows(blocks[None], x) if len(x) == 1 else (blocks @ x.permute(1, 2, 0)).permute(2, 0, 1)


class Unstructured(Tangent):
    """P = U_perp C; the coordinates are C and Q."""

    def __init__(self, point: Point) -> None:
        super().__init__(point)
        self.right = point.right.contiguous()
        self.size, self.dtype = self.rank * (sum(self.shape) - self.rank), self.left.dtype

    def _parts(self, coordinates: Tensor) -> tuple[Tensor, ...]:
        return coordinates.unflatten(1, (-1, self.rank)).tensor_split([self.shape[0] - self.rank], 1)

    def lift(self, coordinates: Tensor) -> Tensor:
        outside, right = self._parts(coordinates)
        left = self._turn(torch.nn.functional.pad(outside, (0, 0, self.rank, 0)), False)
        return torch.cat([left, right], 1)

    def lower(self, step: Tensor) -> Tensor:
        left, right = self.halves(step if self.dtype.is_complex else step.real)
        return torch.cat([self._turn(left, True)[:, self.rank :], right], 1).flatten(1)

    def preconditioner(self, blocks: Tensor) -> Map:
        inverses = inverted(blocks)

        def precondition(coordinates: Tensor) -> Tensor:
            # Block Jacobi on free P and Q: the part of P along U is the same matrix as a part of Q along V.
            outside, right = self._parts(coordinates)
            left = self._turn(torch.cat([(self.right.mH @ right).mT, outside], 1), False)
            left, right = self.halves(times_blocks(inverses, torch.cat([left, right], 1)))
            inside, outside = self._turn(left, True).tensor_split([self.rank], 1)
            return torch.cat([outside, right + self.right @ inside.mT], 1).flatten(1)

        return precondition


class Semidefinite(Tangent):
    """V = conj(U), Q = conj(P) and P = U S / 2 + U_perp C / sqrt(2), with S Hermitian. The coordinates are real."""

    def __init__(self, point: Point) -> None:
        super().__init__(point)
        self.right, self.dtype = self.left.conj().resolve_conj(), torch.float64
        rank, is_complex = self.rank, self.left.is_complex()
        square = torch.ones(rank, rank, dtype=torch.float64, device=self.left.device)
        # A real square matrix Z stands for sym(Z) + i antisym(Z); a real S needs only its upper triangle.
        self._weights = square if is_complex else square.triu(1) * 2**0.5 + square.diag().diag()
        self._free = self._weights.flatten().nonzero()[:, 0]
        self.size = len(self._free) + (self.shape[0] - rank) * rank * (2 if is_complex else 1)

    def lift(self, coordinates: Tensor) -> Tensor:
        free, outside = coordinates.tensor_split([len(self._free)], 1)
        square = free.new_zeros(len(free), self.rank**2).index_copy(1, self._free, free)
        square = square.unflatten(1, (self.rank, self.rank)) * self._weights
        inside = (square + square.mT) / 2
        if self.left.is_complex():
            inside = torch.complex(inside, square - inside)
            outside = torch.complex(*outside.tensor_split(2, 1))
        outside = outside.reshape(len(free), self.shape[0] - self.rank, self.rank)
        left = self._turn(torch.cat([inside / 2, outside / 2**0.5], 1), False)
        return torch.cat([left, left.conj()], 1)

    def lower(self, step: Tensor) -> Tensor:
        left, right = self.halves(step)
        inside, outside = self._turn(left + right.conj(), True).tensor_split([self.rank], 1)
        inside, outside = (inside + inside.mH) / 4, outside.flatten(1) / 2**0.5
        if self.left.is_complex():
            inside, outside = inside.real + inside.imag, torch.cat([outside.real, outside.imag], 1)
        return torch.cat([(inside * self._weights).flatten(1)[:, self._free], outside], 1)

    def preconditioner(self, blocks: Tensor) -> Map:
        inverses = inverted(blocks[: self.shape[0]] + blocks[self.shape[0] :].conj())
        inverses = torch.cat([inverses, inverses.conj()])
        return lambda coordinates: self.lower(times_blocks(inverses, self.lift(coordinates)))
