"""The three entry points. Each checks its data once and hands it to `run`."""

import os
from collections.abc import Callable
from typing import Any, Literal

import torch

from torchlr.checks import as_count, as_tensor, check_finite, working_dtype
from torchlr.gradients.guards import eager
from torchlr.monitor import Checkpoint
from torchlr.observations import Observed, observed_dense, observed_matrix
from torchlr.operators.convert import as_operator, paired, placement
from torchlr.operators.noise import Whitener, as_whitener, noise_shape
from torchlr.operators.series import Series
from torchlr.result import Result
from torchlr.run import Options, run
from torchlr.solvers.driver import Method
from torchlr.structures import Hankel, Structure, as_structure

Rank = int | Literal["auto"]
Ridge = float | torch.Tensor | Literal["auto"]
Callback = Callable[[Result], Any]
Gradient = Literal["auto", "implicit", "unrolled"]
CheckpointPath = str | os.PathLike[str] | Checkpoint


@eager
def recover(
    A: Any,
    y: Any,
    rank: Rank,
    *,
    shape: tuple[int, int] | None = None,
    order: Literal["C", "F"] = "C",
    real: bool = False,
    structure: str | Structure | None = None,
    ridge: Ridge = 0.0,
    method: str | Method = "auto",
    variance: Any = None,
    covariance: Any = None,
    init: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: CheckpointPath | None = None,
    gradient: Gradient = "auto",
) -> Result:
    """Recover a low-rank X from y = A vec(X) + e.

    It minimises ||y - A vec(L R)||^2, weighted by the inverse noise covariance, plus ridge (||L||^2 + ||R||^2).

    Args:
        A: a dense or sparse (..., m, n1 * n2) matrix, a `torchlr.LinearOperator`, or another library's operator.
        y: (..., m) measurements; leading dimensions are a batch.
        rank: an integer, or "auto".
        shape: (n1, n2), where A does not know it.
        order: "C" for `A @ X.reshape(-1)`, "F" for the column-major vec.
        real: X is real although A and y are complex.
        structure: None, "hankel", "toeplitz", "psd", a `LinearStructure` or a `Projection`.
        ridge: a number, one for each problem, or "auto" to learn a prior and the noise level.
        method: "auto", "als", "ale", "adls", "gauss_newton", or a settings object such as `ADLS(mu=30)`.
        variance: the noise variance, broadcasting against y.
        covariance: a dense or sparse (m, m) noise covariance, or an operator that whitens the noise.
        init: a `Result`, a matrix or a pair of factors to start from.
        tol: stop when an iteration changes X by at most `tol * ||X||_F`; 0 runs exactly `max_iter` iterations.
            The default follows the dtype and the noise level.
        max_iter: the most iterations; the default depends on the method.
        seed: seeds the start. The global generator is not touched.
        progress: show a bar; by default only for long solves at a terminal.
        callback: gets a `Result` after each iteration; returning true stops the solve.
        checkpoint: a file to save to from time to time, and to resume from.
        gradient: how the fit is differentiated where an input requires it. "implicit" works at the minimum, in memory
            that does not grow with the iterations; "unrolled" follows them; "auto" is implicit where the method allows.

    Warns:
        RecoveryWarning: the fit did not converge, or the data do not fix it; `Result.status` says which.
    """
    y = as_tensor(y, "y")
    if y.ndim == 0 or y.numel() == 0:
        raise ValueError(f"nothing is observed: y must have shape (..., m), but has shape {tuple(y.shape)}")
    check_finite(y, "y", "leave out those measurements, or use complete or recover_signal for data with holes")
    operator = as_operator(A, shape, order, real)
    batch, device = placement(operator, y, noise_shape(variance, covariance))
    dtype = working_dtype(y.dtype, operator.dtype)
    operator, y = paired(operator, y, batch, dtype, device)
    whitener = as_whitener(variance, covariance, batch, operator.m, dtype, device)
    structure = as_structure(structure, operator.shape, dtype.to_real() if operator.real else dtype, device)
    options = Options(rank, ridge, method, init, tol, max_iter, seed, progress, callback, checkpoint, gradient)
    return run(operator, y, whitener, structure, batch, options)


@eager
def complete(
    M: Any,
    rank: Rank,
    *,
    mask: Any = None,
    structure: str | Structure | None = None,
    ridge: Ridge = "auto",
    method: str | Method = "auto",
    variance: Any = None,
    covariance: Any = None,
    init: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: CheckpointPath | None = None,
    gradient: Gradient = "auto",
) -> Result:
    """Complete a low-rank matrix from some of its entries. The other arguments are those of `recover`.

    Args:
        M: (..., n1, n2), dense with NaN where an entry is missing, or sparse. A stored zero is an observation, and a
            repeated index is a repeated measurement.
        mask: true where a dense M is observed; the other entries are ignored.
        variance: broadcasts against M, or holds one value for each stored entry of a sparse M.
        covariance: that of the observed entries, in row-major order, or in stored order for a sparse M.
    """
    seen = observed_matrix(M, mask, variance)
    operator = seen.sampling()
    structure = as_structure(structure, operator.shape, seen.values.dtype, seen.values.device)
    options = Options(rank, ridge, method, init, tol, max_iter, seed, progress, callback, checkpoint, gradient)
    return run(operator, seen.values, _noise_of(seen, covariance), structure, seen.batch, options)


@eager
def recover_signal(
    x: Any,
    rank: Rank,
    *,
    window: int | None = None,
    ridge: Ridge = 0.0,
    method: str | Method = "auto",
    variance: Any = None,
    covariance: Any = None,
    init: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: CheckpointPath | None = None,
    gradient: Gradient = "auto",
) -> Result:
    """Fill and denoise a series whose Hankel matrix has low rank. The other arguments are those of `recover`.

    Args:
        x: (..., N), with NaN in the gaps. `Result.signal` is the fit.
        rank: the number of complex exponentials; a real sinusoid takes two.
        window: the number of rows of the Hankel matrix; by default half of N.
        variance: broadcasts against x.
        covariance: that of the observed samples, in order.
    """
    seen = observed_dense(as_tensor(x, "x"), None, variance, "x", dims=1)
    length = seen.shape[0]
    window = (length + 1) // 2 if window is None else as_count(window, "window")
    if window > length:
        raise ValueError(f"window {window} is longer than the series, which has {length} samples")
    shape = window, length - window + 1
    if not isinstance(rank, str) and as_count(rank, "rank") > min(shape):
        raise ValueError(
            f"rank {rank} cannot fit: {length} samples and window {window} make a {shape[0]} x {shape[1]} Hankel "
            f"matrix; use a rank of at most {min(shape)}, or a window near half the length"
        )
    hankel = Hankel().prepared(shape, seen.values.dtype, seen.values.device)
    operator = Series(seen.index[0], hankel).replace(weights=seen.weights)
    options = Options(rank, ridge, method, init, tol, max_iter, seed, progress, callback, checkpoint, gradient)
    return run(operator, seen.values, _noise_of(seen, covariance), hankel, seen.batch, options)


def _noise_of(seen: Observed, covariance: Any) -> Whitener | None:
    if covariance is not None and seen.weights is not None:
        raise ValueError("covariance needs the same number of observations in every problem; use variance instead")
    values = seen.values
    return as_whitener(seen.variance, covariance, seen.batch, values.shape[-1], values.dtype, values.device)
