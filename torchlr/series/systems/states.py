"""Running x[t + 1] = A x[t] + B u[t] for a batch, in log N products of all samples at once."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.decompositions import triangle
from torchlr.linalg.factors import identity

_FLOOR = 1e-14  # of a column's norm: the ridge that keeps a direction which the data do not fix at zero


def trajectory(A: Tensor, first: Tensor, drive: Tensor) -> Tensor:
    """The states (..., N, n) from `first` (..., n), where `drive` (..., N, n) holds each B u[t]."""
    length = drive.shape[-2]
    states, jump, lag = pad(drive, (0, 0, 1, -1)) + pad(first[..., None, :], (0, 0, 0, length - 1)), A.mT, 1
    while lag < length:
        states = states + pad(states[..., :-lag, :] @ jump, (0, 0, lag, 0))
        jump, lag = jump @ jump, 2 * lag
    return states


def observability(A: Tensor, C: Tensor, length: int) -> Tensor:
    """C A^t for t < length, as (..., outputs, length, n)."""
    return trajectory(A.mT[..., None, :, :], C, C.new_zeros(length, C.shape[-1]))


def least_squares(design: Tensor, target: Tensor) -> Tensor:
    """The coefficients (..., k) of a `design` (..., m, k) that come closest to `target` (..., m)."""
    norms = design.norm(dim=-2, keepdim=True)
    norms = torch.where(norms > 0, norms, 1.0)
    ridge = pad(_FLOOR * identity(design), (0, 1)).expand(*design.shape[:-2], -1, -1)
    upper = triangle(torch.cat([torch.cat([design / norms, target[..., None]], -1), ridge], -2))
    upper = upper[..., : design.shape[-1], :]
    return (torch.linalg.solve_triangular(upper[..., :-1], upper[..., -1:], upper=True) / norms.mT)[..., 0]
