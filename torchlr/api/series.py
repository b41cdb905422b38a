"""The entry point for series."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchlr.api.options import Callback, CheckpointPath, Gradient, LossName, Options, Rank, Ridge
from torchlr.api.run import run
from torchlr.core.checks import as_count, as_tensor
from torchlr.core.precision import eager
from torchlr.core.status import warn
from torchlr.labelled.clock import clock_changes
from torchlr.labelled.series import series_input
from torchlr.labelled.times import TimeAxis
from torchlr.model.noise import covariance_or_whitener, whitener_of
from torchlr.operators.observations import observed_dense
from torchlr.operators.series import Series
from torchlr.results.result import Result
from torchlr.series.residual.record import Record
from torchlr.solvers.driver import Method
from torchlr.structures import Hankel
from torchlr.structures.hankel import row_major


@eager
def recover_signal(
    x: Any,
    rank: Rank = "auto",
    *,
    channels: bool = False,
    ndim: int = 1,
    window: int | Sequence[int] | None = None,
    ridge: Ridge = 0.0,
    loss: LossName = "squares",
    method: str | Method = "auto",
    variance: Any = None,
    covariance: Any = None,
    whitener: Any = None,
    init: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    seed: int = 0,
    progress: bool | None = None,
    callback: Callback | None = None,
    checkpoint: CheckpointPath | None = None,
    gradient: Gradient = "auto",
) -> Result:
    """Fill and denoise a signal whose Hankel matrix has low rank. The other arguments are those of `recover`.

    Args:
        x: (..., N), with NaN in the gaps; in general (..., [C,] N1, ..., Nd). In a frame, a Series or a DataArray with
            a time index, time runs along that index, and absent dates are gaps.
        rank: the number of complex exponentials; a real sinusoid takes two.
        channels: the dimension before the samples holds C channels that share their poles. Each has its own
            amplitudes and gaps and, unless `variance` or `covariance` says how they compare, its own noise level.
        ndim: how many of the last dimensions the exponentials run along.
        window: the number of rows of the Hankel matrix along each of them; by default half of the samples.
        variance: broadcasts against x.
        covariance: that of the observed samples, in row-major order.

    Returns:
        A `Result` whose `signal` is the fit, shaped like x. With `channels`, its `noise` is (..., C).

    Example:
        >>> t = torch.arange(100, dtype=torch.float64)
        >>> x = torch.stack([torch.cos(0.3 * t), 50 * torch.sin(0.3 * t)])
        >>> x[1, 10:] = torch.nan
        >>> fit = torchlr.recover_signal(x, channels=True)
        >>> int(fit.rank), round(float(fit.signal[1, 99]), 3)
        (2, -49.475)
    """
    if not isinstance(channels, bool | np.bool_):
        raise TypeError(f"channels must be True or False, but is {channels!r}; their number comes from the shape of x")
    given = series_input(x, ndim := as_count(ndim, "ndim"))
    x, variance = as_tensor(given.values, "x"), given.alike(variance, "variance")
    seen = observed_dense(x, None, variance, "x", dims=ndim + int(channels))
    if channels and (empty := given.empty_series()):
        warn(f"x has no value in {', '.join(map(repr, empty))}, which can only be filled with zeros; leave it out")
    hankel = Hankel(seen.shape, channels=bool(channels), window=window)
    if not isinstance(rank, str) and as_count(rank, "rank") > min(hankel.shape):
        samples, rows, matrix = (" x ".join(map(str, sizes)) for sizes in (seen.shape, hankel.window, hankel.shape))
        raise ValueError(
            f"rank {rank} cannot fit: {samples} samples and window {rows} make a {matrix} Hankel matrix; use a rank of "
            f"at most {min(hankel.shape)}, or a window that makes the matrix more nearly square"
        )
    hankel = hankel.prepared(hankel.shape, seen.values.dtype, seen.values.device)
    operator = Series(row_major(seen.index, seen.shape), hankel).replace(weights=seen.weights)
    options = Options.among(locals())
    fit = run(
        operator,
        seen.values,
        whitener_of(seen, covariance_or_whitener(covariance, whitener)),
        hankel,
        seen.batch,
        options,
    )
    fit.metadata.update(given.metadata)
    stated = covariance is not None or whitener is not None
    record = Record.of(x, variance, fit.outliers, hankel, rank_chosen=isinstance(rank, str), noise_stated=stated)
    record = replace(
        record, progress=progress, max_iter=None if max_iter is None else torch.tensor(int(max_iter), device=x.device)
    )
    if given.zone and (changes := clock_changes(TimeAxis(**given.metadata["time"]), given.zone, x.shape[-1])):
        clock, day = (torch.from_numpy(np.asarray(part)).to(x.device) for part in changes)
        record = replace(record, clock=clock, day=day)
    return replace(fit, _posterior=replace(fit._posterior, record=record))
