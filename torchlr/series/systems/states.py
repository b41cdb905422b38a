"""Running x[t + 1] = A x[t] + B u[t] for a batch, in products of many samples at once."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.decompositions import triangle
from torchlr.linalg.factors import identity

_FLOOR = 1e-12  # of a column's norm: the ridge that keeps a direction which the data do not fix at zero
_BLOCK = 64  # samples between two states that are formed


def _trajectory(A: Tensor, first: Tensor, drive: Tensor) -> Tensor:
    """The states (..., N, n) from `first` (..., n), where `drive` (..., N, n) holds each B u[t]."""
    length = drive.shape[-2]
    states, jump, lag = pad(drive, (0, 0, 1, -1)) + pad(first[..., None, :], (0, 0, 0, length - 1)), A.mT, 1
    while lag < length:
        states = states + pad(states[..., :-lag, :] @ jump, (0, 0, lag, 0))
        jump, lag = jump @ jump, 2 * lag
    return states


def observability(A: Tensor, C: Tensor, length: int) -> Tensor:
    """C A^t for t < length, as (..., outputs, length, n)."""
    rows, jump = C[..., None, :], A[..., None, :, :]
    while rows.shape[-2] < length:
        rows, jump = torch.cat([rows, rows @ jump], -2), jump @ jump
    return rows[..., :length, :]


def response(A: Tensor, B: Tensor, C: Tensor, first: Tensor, u: Tensor) -> Tensor:
    """C x[t], (..., outputs, N), for the inputs u (..., inputs, N).

    Dead time makes the states many, so they are formed only at the start of each block of samples.
    """
    length, size = u.shape[-1], min(_BLOCK, u.shape[-1])
    blocks = pad(u, (0, -length % size)).unflatten(-1, (-1, size))
    seen, reached = observability(A, C, size), observability(A.mT, B.mT, size).flip(-2)
    drive = torch.einsum("...ibt,...itn->...bn", blocks, reached)
    starts = _trajectory(torch.linalg.matrix_power(A, size), first, drive)
    impulse = torch.einsum("...otn,...ni->...oit", seen, B)
    toeplitz = pad(impulse, (size, -1)).unfold(-1, size, 1).flip(-1)
    y = torch.einsum("...otn,...bn->...obt", seen, starts) + torch.einsum("...oits,...ibs->...obt", toeplitz, blocks)
    return y.flatten(-2)[..., :length]


def least_squares(design: Tensor, target: Tensor) -> Tensor:
    """The coefficients (..., k) of a `design` (..., m, k) that come closest to `target` (..., m)."""
    norms = design.norm(dim=-2, keepdim=True)
    norms = torch.where(norms > 0, norms, 1.0)
    ridge = pad(_FLOOR * identity(design), (0, 1)).expand(*design.shape[:-2], -1, -1)
    upper = triangle(torch.cat([torch.cat([design / norms, target[..., None]], -1), ridge], -2))
    upper = upper[..., : design.shape[-1], :]
    return (torch.linalg.solve_triangular(upper[..., :-1], upper[..., -1:], upper=True) / norms.mT)[..., 0]
