"""Positive semidefinite matrices."""

import torch
from torch import Tensor

from torchlr.linalg.decompositions import eigh, qr
from torchlr.linalg.factors import Factors, Implicit, ratio
from torchlr.structures.base import Structure


def hermitian_part(factors: Factors) -> tuple[Tensor, Tensor]:
    """The eigenvalues, descending, and eigenvectors of (X + X^H) / 2: at most 2r of them."""
    rank = factors[0].shape[-1]
    basis, weights = qr(torch.cat([factors[0], factors[1].conj()], -1))
    core = (weights[..., :rank] @ weights[..., rank:].mH).nan_to_num(0, 0, 0)
    values, vectors = eigh((core + core.mH) / 2)
    return values.flip(-1), basis @ vectors.flip(-1)


class PositiveSemidefinite(Structure):
    """X = L L^H."""

    name = kind = "psd"
    symmetric = counts_exactly = True

    def prepared(self, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> Structure:
        if shape[0] != shape[1]:
            raise ValueError(f'structure="psd" needs a square matrix, but the shape is {shape}')
        return self

    def degrees_of_freedom(self, shape: tuple[int, int], rank: Tensor, dtype: torch.dtype) -> Tensor:
        return shape[0] * rank - rank * (rank if dtype.is_complex else rank - 1) / 2

    def finish(self, factors: Factors) -> Factors:
        if torch.is_grad_enabled() and (factors[0].requires_grad or factors[1].requires_grad):
            return _differentiable_root(factors)
        # The Hermitian part of a rank-r matrix has at most r positive eigenvalues, so nothing is cut off.
        rank = factors[0].shape[-1]
        values, vectors = hermitian_part(factors)
        root = vectors[..., :rank] * values[..., None, :rank].clamp(min=0).sqrt()
        return root, root.conj().resolve_conj()

    def project(self, factors: Factors, scale: Tensor) -> Implicit:
        pair = self.finish(factors)
        return lambda side, other: pair[side] @ (pair[1 - side].mT @ other.conj())


def _differentiable_root(factors: Factors) -> Factors:
    """`finish`, with its derivative. Autograd would invert [L, conj(R)], whose halves converge to each other."""
    left, right = (factor.detach() for factor in factors)
    rank = left.shape[-1]
    values, vectors = hermitian_part((left, right))
    kept = (values > 0) & (torch.arange(values.shape[-1], device=values.device) < rank)
    roots = torch.where(kept, values, 0).sqrt()
    top, own = vectors[..., :rank], roots[:, None, :rank]

    def product(first: Tensor, second: Tensor) -> Tensor:
        return (first @ (second.mT @ top) + second.conj() @ (first.mH @ top)) / 2

    # The change of the Hermitian part, times the leading eigenvectors: zero, but it carries the graph.
    change = product(factors[0] - left, right) + product(left, factors[1] - right)
    outside = ratio(torch.ones_like(own), own)
    among = ratio((own > 0).to(own.dtype), roots[..., None] + own)
    gains = torch.where(kept[..., None], among, ratio(own, own.square() - values[..., None]))
    inside = vectors.mH @ change
    root = top * own + (change - vectors @ inside) * outside + vectors @ (gains * inside)
    return root, root.conj().resolve_conj()
