"""The three entry points. Each checks its data once and hands it to `run`."""

from typing import Any, Literal

from torchlr.api.options import Callback, CheckpointPath, Gradient, GridSizes, LossName, Options, Rank, Ridge
from torchlr.api.run import run
from torchlr.api.warm_start import matched_init
from torchlr.core.checks import as_tensor, check_finite, working_dtype
from torchlr.core.precision import eager
from torchlr.labelled.matrices import matrix_input
from torchlr.labelled.series import warn_of_blackouts
from torchlr.labelled.triplets import TripletColumns
from torchlr.model.noise import as_whitener, covariance_or_whitener, noise_shape, whitener_of
from torchlr.operators.convert import as_operator, paired, placement
from torchlr.operators.observations import observed_matrix
from torchlr.results.result import Result
from torchlr.solvers.driver import Method
from torchlr.structures import Structure, as_structure


@eager
def recover(
    A: Any,
    y: Any,
    rank: Rank = "auto",
    *,
    shape: tuple[int, int] | None = None,
    order: Literal["C", "F"] = "C",
    real: bool = False,
    structure: str | Structure | None = None,
    row_grid: GridSizes = None,
    col_grid: GridSizes = None,
    ridge: Ridge | None = None,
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
    """Recover a low-rank X from y = A vec(X) + e.

    It minimises ||y - A vec(L R)||^2, weighted by the inverse noise covariance, plus ridge (||L||^2 + ||R||^2).

    Args:
        A: a dense or sparse (..., m, n1 * n2) matrix, a `torchlr.LinearOperator`, or another library's operator.
        y: (..., m) measurements; leading dimensions are a batch, which broadcasts against that of A.
        rank: an integer, or "auto".
        shape: (n1, n2), where A does not know it.
        order: "C" for `A @ X.reshape(-1)`, "F" for the column-major vec.
        real: X is real although A and y are complex.
        structure: None, "hankel", "toeplitz", "psd", a `Hankel`, a `LinearStructure` or a `Projection`.
        row_grid: one to three sizes, such as (height, width), where the rows of X are the points of a grid in row-major
            order. The prior then learns how alike neighbouring rows are.
        col_grid: likewise, such as the number of frames of a video.
        ridge: a number, one for each problem, or "auto" to learn a prior and the noise level. The default is "auto",
            but 0, the paper's least squares, with a structure or with an integer rank and no grid.
        loss: "squares", or "robust" to find the outliers, leave them out of the fit and list them in `Result.outliers`.
        method: "auto", "als", "ale", "adls", "gauss_newton", or a settings object such as `ADLS(mu=30)`.
        variance: the noise variance, broadcasting against y.
        covariance: a dense or sparse (m, m) noise covariance C.
        whitener: instead, a matrix or an operator W with W^H W = C^-1.
        init: a `Result`, a matrix or a pair of factors to start from. A lower rank is extended.
        tol: stop when an iteration changes X by at most `tol * ||X||_F`; 0 runs exactly `max_iter` iterations.
            The default follows the dtype and the noise level.
        max_iter: the most iterations; by default 500 for "auto" and ALS, 300 for Gauss-Newton, and 1000 for ALE and
            ADLS. The fit of poles has its own.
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
    covariance = covariance_or_whitener(covariance, whitener)
    operator = as_operator(A, shape, order, real)
    batch, device = placement(operator, y, noise_shape(variance, covariance))
    dtype = operator.domain(working_dtype(y.dtype, operator.dtype), device)
    operator, y = paired(operator, y, batch, dtype, device)
    noise = as_whitener(variance, covariance, batch, operator.m, dtype, device)
    structure = as_structure(structure, operator.shape, dtype.to_real() if operator.real else dtype, device)
    options = Options.among(locals())
    return run(operator, y, noise, structure, batch, options)


@eager
def complete(
    M: Any,
    rank: Rank = "auto",
    *,
    mask: Any = None,
    triplets: TripletColumns = None,
    offsets: bool | Literal["auto"] = "auto",
    row_features: Any = None,
    col_features: Any = None,
    row_grid: GridSizes = None,
    col_grid: GridSizes = None,
    structure: str | Structure | None = None,
    ridge: Ridge = "auto",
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
    """Complete a low-rank matrix from some of its entries. The other arguments are those of `recover`.

    Args:
        M: (..., n1, n2), dense with NaN where an entry is missing, or sparse. A stored zero is an observation, and a
            repeated index is a repeated measurement. A frame or a DataArray lends the fit its labels.
        mask: true where a dense M is observed; the other entries are ignored.
        triplets: the (row, column, value) columns of a frame that has one entry on each of its rows. By default they
            are found from their names and types; True takes the first three, and False reads the frame as a table.
        offsets: whether each row and column has an offset. They take up to two more columns of the factors, which
            `Result.rank` counts. "auto" fits them under `rank="auto"` and `ridge="auto"`, where the data call for them.
        row_features: (n1, k), dense or sparse: what is known of each row, such as a user's age. The prior's mean is
            regressed on it, so a row without entries gets a real prediction. Its units do not matter.
        col_features: (n2, k), likewise.
        init: an earlier fit is matched by label, and its learned prior is carried over. M may have new rows and
            columns, which come last if there are no labels.
        variance: broadcasts against M, or holds one value for each stored entry of a sparse M.
        covariance: that of the observed entries, in row-major order, or in stored order for a sparse M.
    """
    given = matrix_input(M, triplets, (row_features, col_features))
    warn_of_blackouts(given)
    row_features, col_features = given.features(row_features, 0), given.features(col_features, 1)
    init = matched_init(init, given)
    keep_layout = all(part is None for part in (structure, covariance, whitener, row_grid, col_grid))
    seen = observed_matrix(
        given.values, given.alike(mask, "mask"), given.alike(variance, "variance"), keep_layout=keep_layout
    )
    operator = seen.sampling()
    structure = as_structure(structure, operator.shape, seen.values.dtype, seen.values.device)
    options = Options.among(locals())
    fit = run(
        operator,
        seen.values,
        whitener_of(seen, covariance_or_whitener(covariance, whitener)),
        structure,
        seen.batch,
        options,
    )
    fit.metadata.update(given.metadata)
    return fit
