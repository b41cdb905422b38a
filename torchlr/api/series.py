"""The entry point for series."""

from typing import Any

from torchlr.api.options import Callback, CheckpointPath, Gradient, Options, Rank, Ridge
from torchlr.api.run import run
from torchlr.core.checks import as_count, as_tensor
from torchlr.core.precision import eager
from torchlr.model.noise import covariance_or_whitener, whitener_of
from torchlr.operators.observations import observed_dense
from torchlr.operators.series import Series
from torchlr.results.result import Result
from torchlr.solvers.driver import Method
from torchlr.structures import Hankel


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
    options = Options.among(locals())
    return run(
        operator,
        seen.values,
        whitener_of(seen, covariance_or_whitener(covariance, whitener)),
        hankel,
        seen.batch,
        options,
    )
