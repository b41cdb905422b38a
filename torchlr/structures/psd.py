"""Positive semidefinite matrices."""

import torch
from torch import Tensor

from torchlr.linalg.factors import Factors, Implicit
from torchlr.structures.base import Structure


def hermitian_part(factors: Factors) -> tuple[Tensor, Tensor]:
    """The eigenvalues, descending, and eigenvectors of (X + X^H) / 2: at most 2r of them."""
    rank = factors[0].shape[-1]
    basis, weights = torch.linalg.qr(torch.cat([factors[0], factors[1].conj()], -1))
    core = (weights[..., :rank] @ weights[..., rank:].mH).nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh((core + core.mH) / 2)
    return values.flip(-1), basis @ vectors.flip(-1)


class PositiveSemidefinite(Structure):
    """X = L L^H."""

    name = "psd"

    def prepared(self, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> Structure:
        if shape[0] != shape[1]:
            raise ValueError(f'structure="psd" needs a square matrix, but the shape is {shape}')
        return self

    def freedom(self, shape: tuple[int, int], rank: int, dtype: torch.dtype) -> float:
        return shape[0] * rank - rank * (rank if dtype.is_complex else rank - 1) / 2

    def finish(self, factors: Factors) -> Factors:
        # The Hermitian part of a rank-r matrix has at most r positive eigenvalues, so nothing is cut off.
        rank = factors[0].shape[-1]
        values, vectors = hermitian_part(factors)
        root = vectors[..., :rank] * values[..., None, :rank].clamp(min=0).sqrt()
        return root, root.conj().resolve_conj()

    def project(self, factors: Factors, scale: Tensor) -> Implicit:
        pair = self.finish(factors)
        return lambda side, other: pair[side] @ (pair[1 - side].mT @ other.conj())
