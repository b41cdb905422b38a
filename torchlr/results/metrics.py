"""The paper's measures of error and of noise. A matrix may be given as a pair of factors or a `Result`."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlr.bounds.matrices import Matrices, as_matrices
from torchlr.core.checks import as_tensor, broadcast, check_finite
from torchlr.core.precision import check_double, eager
from torchlr.linalg.decompositions import qr
from torchlr.linalg.factors import double, power

_STRIP = 2**22  # entries of a dense matrix that are compared at a time


@eager
def nmse(X: Any, estimate: Any, *, pooled: bool = False) -> Tensor:
    """The normalised squared error ||X - estimate||_F^2 / ||X||_F^2 of each problem, in float64.

    Args:
        X, estimate: a matrix (..., n1, n2), factors (..., n1, r) and (..., r, n2), or a `Result`. Two pairs of
            factors are compared without forming either matrix, and may differ in rank.
        pooled: return one number for the batch, the mean error over the mean squared norm, as the paper does.
    """
    truth, guess = as_matrices(X, "X"), as_matrices(estimate, "estimate")
    if truth.shape != guess.shape:
        raise ValueError(f"X has shape {truth.shape}, but estimate has shape {guess.shape}")
    broadcast("the batches of X and estimate", truth.batch, guess.batch)
    device = _common_device(*truth.parts, *guess.parts)
    truth, guess = _moved(truth, device), _moved(guess, device)
    error, signal = _pooled(_squared_distance(truth, guess), _squared_norm(truth), pooled)
    if not signal.all():
        raise ValueError("X is zero, so an error relative to it is undefined")
    return error / signal


def srer(X: Any, estimate: Any, *, pooled: bool = False) -> Tensor:
    """The signal-to-reconstruction-error ratio, 1 / `nmse`, in decibels."""
    return -10 * nmse(X, estimate, pooled=pooled).log10()


@eager
def smnr(X: Any, noise: Any, *, pooled: bool = False) -> Tensor:
    """The signal-to-measurement-noise ratio ||X||_F^2 / ||e||^2 in decibels, for the `noise` e of shape (..., m)."""
    truth, noise = as_matrices(X, "X"), as_tensor(noise, "noise")
    if noise.ndim == 0:
        raise ValueError("noise must be the vector e = y - A(X), of shape (..., m), but is a single number")
    check_finite(noise, "noise")
    broadcast("the batches of X and noise", truth.batch, noise.shape[:-1])
    device = _common_device(*truth.parts, noise)
    signal, energy = _pooled(_squared_norm(_moved(truth, device)), power(double(noise.to(device))).sum(-1), pooled)
    if not signal.all():
        raise ValueError("X is zero, so noise relative to it is undefined")
    return 10 * (signal / energy).log10()


def _common_device(*tensors: Tensor) -> torch.device:
    """That of the last tensor off the CPU: the truth is often an array, and the fit on a GPU."""
    device = next((part.device for part in reversed(tensors) if part.device.type != "cpu"), tensors[0].device)
    check_double(device)
    return device


def _moved(matrices: Matrices, device: torch.device) -> Matrices:
    return matrices._replace(parts=tuple(part.to(device) for part in matrices.parts))


def _pooled(first: Tensor, second: Tensor, pooled: bool) -> tuple[Tensor, Tensor]:
    return (first.mean(), second.mean()) if pooled else (first, second)


def _squared_norm(matrices: Matrices) -> Tensor:
    parts = [part.to(matrices.dtype) for part in matrices.parts]
    if len(parts) == 1:
        return power(parts[0]).sum((-2, -1))
    return _of_product(*parts)


def _of_product(left: Tensor, right: Tensor) -> Tensor:
    """||left @ right||_F^2. Gram matrices would lose half of the digits of a small difference.

    The basis Q is a constant to autograd; as it spans the product, the gradient in both factors is still right.
    """
    basis = qr(left.detach())[0]
    return power((basis.mH @ left) @ right).sum((-2, -1))


def _squared_distance(first: Matrices, second: Matrices) -> Tensor:
    dtype, batch = torch.promote_types(first.dtype, second.dtype), broadcast("", first.batch, second.batch)
    if len(first.parts) == len(second.parts) == 2:
        (a, b), (c, d) = ([p.to(dtype).expand(*batch, -1, -1) for p in one.parts] for one in (first, second))
        return _of_product(torch.cat([a, c], -1), torch.cat([b, -d], -2))
    height = max(1, _STRIP // (math.prod(batch) * first.shape[1]))

    def strip(matrices: Matrices, top: int) -> Tensor:
        rows = matrices.parts[0][..., top : top + height, :].to(dtype)
        return rows if len(matrices.parts) == 1 else rows @ matrices.parts[1].to(dtype)

    tops = range(0, first.shape[0], height)
    return torch.stack([power(strip(first, top) - strip(second, top)).sum((-2, -1)) for top in tops]).sum(0)
