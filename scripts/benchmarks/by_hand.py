"""Batched ALS as one would write it in a training script: a randomised SVD, then eight sweeps that autograd follows."""

import torch

SWEEPS = 8


def first_right(matrices, rank):
    """The right factor of the start, which is kept out of the graph."""
    _, values, vectors = torch.svd_lowrank(matrices.detach(), q=rank)
    return vectors.conj() * values.sqrt()[:, None]


def complete(data, mask, rank, ridge):
    """Matrices (B, n1, n2) from the `data` where `mask` is true."""
    mask = mask.to(data.dtype)
    filled, penalty = data * mask, ridge * torch.eye(rank, device=data.device)

    def half(mask, filled, fixed):
        products = (fixed.conj()[..., None] * fixed[..., None, :]).flatten(2)
        matrices = (mask @ products).unflatten(2, (rank, rank)) + penalty
        return torch.linalg.solve(matrices, (filled @ fixed.conj())[..., None])[..., 0]

    right = first_right(filled / mask.mean(), rank)
    for _ in range(SWEEPS):
        left = half(mask, filled, right)
        right = half(mask.mT, filled.mT, left)
    return left @ right.mT


def recover(A, y, shape, rank, ridge):
    """Real matrices (B, n1, n2) from y (B, m) = A vec(X)."""
    sensing = A.unflatten(1, shape)

    def half(pattern, fixed):
        design = torch.einsum(pattern, sensing, fixed).flatten(2)
        normal = design.mT @ design + ridge * torch.eye(design.shape[-1], device=y.device)
        return torch.cholesky_solve(design.mT @ y[..., None], torch.linalg.cholesky(normal)).view(len(y), -1, rank)

    right = first_right((y @ A).unflatten(1, shape), rank)
    for _ in range(SWEEPS):
        left = half("mij,bjr->bmir", right)
        right = half("mij,bir->bmjr", left)
    return left @ right.mT
