"""Random matrices, operators and measurements, on the CPU. The seed alone decides each draw."""

import math
import numbers
import zlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.core.checks import as_count, as_number, as_shape, as_tensor, working_dtype
from torchlr.core.memory import check_memory
from torchlr.linalg.factors import power
from torchlr.operators.convert import as_operator
from torchlr.operators.sampling import Sampling

Shape = tuple[int, int]


def prony_hankel(shape: Shape, rank: int, *, seed: int = 0, dtype: torch.dtype = torch.float64) -> Tensor:
    """The paper's Hankel matrix: the impulse response of Prony's model of a random sequence.

    The sequence is the first column and last row of a Gaussian matrix truncated to `rank`. Its poles are strongly
    damped, so nearly all of the energy lies in the top left corner.
    """
    shape, rank = _checked(shape, rank, dtype, hankel=True)
    noise = torch.randn(shape, generator=_generator(seed, "matrix"), dtype=_wide(dtype))
    u, s, vh = torch.linalg.svd(noise, full_matrices=False)
    truncated = (u[:, :rank] * s[:rank]) @ vh[:rank]
    h = torch.cat([truncated[:, 0], truncated[-1, 1:]]).numpy()
    past = np.lib.stride_tricks.sliding_window_view(h[:-1], rank)
    recurrence = np.linalg.lstsq(past, h[rank:], rcond=None)[0]
    for t in range(rank, len(h)):
        h[t] = h[t - rank : t] @ recurrence
    return _hankel(torch.from_numpy(h), shape, dtype)


def damped_sinusoids(
    shape: Shape, rank: int, *, decay: float = 1.0, seed: int = 0, dtype: torch.dtype = torch.float64
) -> Tensor:
    """The Hankel matrix of lightly damped sinusoids, with amplitudes in [0.5, 1.5] and random phases.

    Each falls by a factor of up to exp(`decay`) over the whole sequence, and each frequency is drawn from a band of
    its own. A real sinusoid takes two of `rank`; an odd rank adds a plain exponential.
    """
    shape, rank = _checked(shape, rank, dtype, hankel=True)
    count = rank if dtype.is_complex else (rank + 1) // 2
    draws = torch.rand(4, count, 1, generator=_generator(seed, "matrix"), dtype=torch.float64)
    frequency = (torch.arange(count)[:, None] + 0.1 + 0.8 * draws[0]) / count * (1 if dtype.is_complex else 0.5)
    phase = draws[1]
    if not dtype.is_complex and rank % 2:
        frequency[0] = phase[0] = 0
    t = torch.arange(sum(shape) - 1, dtype=torch.float64)
    size = (0.5 + draws[2]) * torch.exp(-as_number(decay, "decay") * draws[3] * t / len(t))
    h = torch.polar(size, 2 * math.pi * (frequency * t + phase)).sum(0)
    return _hankel(h if dtype.is_complex else h.real, shape, dtype)


def gaussian_low_rank(shape: Shape, rank: int, *, seed: int = 0, dtype: torch.dtype = torch.float64) -> Tensor:
    """A product of Gaussian factors, with entries of unit variance."""
    shape, rank = _checked(shape, rank, dtype, hankel=False)
    factors = torch.randn(sum(shape), rank, generator=_generator(seed, "matrix"), dtype=_wide(dtype))
    return (factors[: shape[0]] @ factors[shape[0] :].mT / rank**0.5).to(dtype)


def gaussian_operator(shape: Shape, m: int, *, seed: int = 0, dtype: torch.dtype = torch.float64) -> Tensor:
    """The paper's A: an (m, n1 * n2) matrix of independent N(0, 1 / m) entries."""
    size = as_count(m, "m"), math.prod(as_shape(shape))
    check_memory(size, dtype, torch.device("cpu"), "a Gaussian A", "sample entries instead")
    return torch.empty(size, dtype=dtype).normal_(0, m**-0.5, generator=_generator(seed, "operator"))


def random_entries(shape: Shape, m: int, *, seed: int = 0) -> Sampling:
    """The operator that reads m different entries."""
    shape = as_shape(shape)
    if as_count(m, "m") > math.prod(shape):
        raise ValueError(f"m is {m}, but a matrix of shape {shape} has only {math.prod(shape)} entries")
    random = np.random.default_rng(_generator(seed, "operator").initial_seed())
    flat = torch.from_numpy(random.choice(math.prod(shape), m, replace=False))
    return Sampling(flat // shape[1], flat % shape[1], shape)


def measure(A: Any, X: Any, smnr_db: float, *, seed: int = 0) -> tuple[Tensor, float]:
    """y = A vec(X) + e for one matrix X, and the variance of the white noise e: ||X||_F^2 10^(-smnr_db / 10) / m."""
    X = as_tensor(X, "X")
    if X.ndim != 2:
        raise ValueError(f"X must be one matrix, but has shape {tuple(X.shape)}")
    if isinstance(smnr_db, bool) or not isinstance(smnr_db, numbers.Real) or not float(smnr_db) > -math.inf:
        raise ValueError(f"smnr_db must be a number of decibels, or inf for no noise, but is {smnr_db!r}")
    operator = as_operator(A, X.shape, "C")
    y = operator.forward(X.to(working_dtype(X.dtype)))
    variance = float(power(X).sum()) * 10 ** (-float(smnr_db) / 10) / y.shape[-1]
    noise = torch.randn(y.shape, generator=_generator(seed, "noise"), dtype=_wide(y.dtype))
    return y + (variance**0.5 * noise).to(y), variance


def _generator(seed: int, purpose: str) -> torch.Generator:
    """One seed may serve the matrix, the operator and the noise: their streams are independent."""
    entropy = np.random.SeedSequence([as_count(seed, "seed", 0), zlib.crc32(purpose.encode())])
    return torch.Generator().manual_seed(int(entropy.generate_state(1)[0]))


def _wide(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.float64)


def _checked(shape: Shape, rank: int, dtype: torch.dtype, hankel: bool) -> tuple[Shape, int]:
    shape, rank = as_shape(shape), as_count(rank, "rank")
    if not isinstance(dtype, torch.dtype) or not (dtype.is_floating_point or dtype.is_complex):
        raise TypeError(f"dtype must be a floating-point or complex torch dtype, but is {dtype!r}")
    if rank > min(shape) - hankel:
        raise ValueError(f"rank {rank} is too high for the shape {shape}; use at most {min(shape) - hankel}")
    check_memory(shape, _wide(dtype), torch.device("cpu"), "X", "use a smaller shape")
    return shape, rank


def _hankel(h: Tensor, shape: Shape, dtype: torch.dtype) -> Tensor:
    # A tail of subnormal numbers would slow every product with X.
    h = torch.where(h.abs() > torch.finfo(dtype).eps ** 2 * h.abs().max(), h, 0)
    return h.to(dtype).unfold(0, shape[1], 1).contiguous()
