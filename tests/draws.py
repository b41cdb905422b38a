"""Seeded random problems, and the relative error."""

import numpy as np
import torch


def normal(rng, *shape, is_complex=False):
    values = rng.standard_normal(shape)
    return (values + 1j * rng.standard_normal(shape)) / 2**0.5 if is_complex else values


def low_rank(rng, n1, n2, rank, is_complex=False):
    return normal(rng, n1, rank, is_complex=is_complex) @ normal(rng, rank, n2, is_complex=is_complex) / rank**0.5


def structured(rng, name, n1, n2, is_complex=False):
    """A matrix of rank 2 with the named structure."""
    if name == "psd":
        root = normal(rng, n1, 2, is_complex=is_complex)
        return root @ root.conj().T
    if name is None:
        return low_rank(rng, n1, n2, 2, is_complex)
    t = np.arange(n1 + n2 - 1)
    h = 0.97**t * np.exp(1j * (0.7 * t + rng.random()))
    h = h + 0.8 * np.exp(-1.9j * t) if is_complex else h.real
    X = np.lib.stride_tricks.sliding_window_view(h, n2)
    return (X[:, ::-1] if name == "toeplitz" else X).copy()


def holed(rng, X, count):
    """X with NaN everywhere but in `count` entries."""
    M = np.full_like(X, np.nan)
    seen = rng.choice(X.size, count, replace=False)
    M.flat[seen] = X.flat[seen]
    return M


def array(value):
    return value.numpy(force=True) if isinstance(value, torch.Tensor) else np.asarray(value)


def error(value, reference):
    value, reference = array(value), array(reference)
    assert value.shape == reference.shape
    return np.linalg.norm(value - reference) / np.linalg.norm(reference)
