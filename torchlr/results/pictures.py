"""What `Result.plot` draws. The fit is not typed here, since `Result` imports this module."""

from __future__ import annotations

import math
import warnings
from typing import Any

import numpy as np

from torchlr.core.checks import as_count, as_tensor
from torchlr.core.extras import require
from torchlr.labelled.times import TimeAxis
from torchlr.linalg.entries import is_sparse
from torchlr.operators.observations import observed_matrix

DRAWN_SERIES = 6
# A larger corner of a matrix would have more cells than the picture has pixels.
_DRAWN_SIDE = 500


def picture(fit: Any, data: Any, forecast: int) -> Any:
    """The figure of a fit, with its unlabelled `data` if they are given."""
    require("matplotlib", "drawing")
    forecast = as_count(forecast, "forecast", 0)
    data = data if data is None or is_sparse(data) else as_tensor(data, "data")
    of_matrix = data is not None and tuple(data.shape) == (*fit.status.shape, *fit.shape)
    if fit.structure != "hankel" or (of_matrix and data.shape != fit.signal.shape):
        if forecast:
            raise ValueError("forecast is for the fit of a series")
        is_gridded = any(len(fit.metadata.get(name, ())) > 1 for name in ("row_grid", "col_grid"))
        return _frames_picture(fit, data) if is_gridded else _matrix_picture(fit, data)
    if data is not None and data.shape != fit.signal.shape:
        raise ValueError(f"data has shape {tuple(data.shape)}, but the fit's signal has {tuple(fit.signal.shape)}")
    # `noise` has a value for each problem and channel, so the signal's other dimensions are those of its grid.
    if fit.signal.ndim - fit.noise.ndim > 1:
        return _grid_picture(fit, data)
    return _series_picture(fit, data, forecast)


def outlier_mask(fit: Any, seen: np.ndarray) -> np.ndarray:
    """`fit.outliers` in the places of the dense data, which are observed where `seen` holds."""
    mask = np.zeros(seen.shape, bool)
    if fit.outliers is not None:
        flags = _array(fit.outliers).reshape(fit.status.numel(), -1)
        counts = seen.reshape(len(flags), -1).sum(1)
        if counts.max() == flags.shape[1]:  # or these are not the data that were fitted
            mask[seen] = flags[np.arange(flags.shape[1]) < counts[:, None]]
    return mask


def _array(tensor: Any) -> np.ndarray:
    return tensor.numpy(force=True)


def _first(tensor: Any, dims: int) -> np.ndarray:
    """The last `dims` dimensions of the first problem."""
    return _array(tensor[(0,) * (tensor.ndim - dims)])


def _matrix_picture(fit: Any, data: Any) -> Any:
    from torchlr import plots

    height, width = (min(side, _DRAWN_SIDE) for side in fit.shape)
    corner = "" if (height, width) == fit.shape else f" (first {height} x {width})"
    fitted = _first(fit.left, 2)[:height] @ _first(fit.right, 2)[:, :width]
    title = f"Fit of rank {_first(fit.rank, 0)}"
    if data is None:
        return plots.matrix_figure({title + corner: fitted}, _first(fit.history, 1))
    seen = observed_matrix(data, None, None, "data")
    if seen.shape != fit.shape:
        raise ValueError(f"data has shape {seen.shape}, but the fit has {fit.shape}")
    rows, cols, values = (_array(part[0]) for part in (*seen.index, seen.values))
    shown = (rows < height) & (cols < width) & (True if seen.weights is None else _array(seen.weights[0]) > 0)
    observed = np.full((height, width), np.nan, values.dtype)
    observed[rows[shown], cols[shown]] = values[shown]
    outliers = np.zeros(observed.shape, bool)
    if fit.outliers is not None and fit.outliers.shape[-1] == len(values):
        marked = shown & _first(fit.outliers, 1)
        outliers[rows[marked], cols[marked]] = True
    return plots.matrix_figure({f"Observed{corner}": observed, title: fitted}, _first(fit.history, 1), outliers)


def _frames_picture(fit: Any, data: Any) -> Any:
    """The first, middle and last columns of X as images, or its rows; of a volume, the middle slice."""
    from torchlr import plots

    side = int(len(fit.metadata.get("row_grid", ())) < 2)
    grid, kind = (fit.metadata["col_grid"], "Row") if side else (fit.metadata["row_grid"], "Column")
    factors = _first(fit.left, 2), _first(fit.right, 2).T

    def image(values: np.ndarray) -> np.ndarray:
        return values.reshape(grid) if len(grid) == 2 else values.reshape(grid)[grid[0] // 2]

    last, images = len(factors[1 - side]) - 1, {}
    if data is not None and not is_sparse(data):
        images[f"{kind} 0, observed"] = image(_first(data, 2).take(0, 1 - side))
    for frame in sorted({0, last // 2, last}):
        images[f"{kind} {frame}"] = image(factors[side] @ factors[1 - side][frame])
    return plots.matrix_figure(images, _first(fit.history, 1))


def _grid_picture(fit: Any, data: Any) -> Any:
    from torchlr import plots

    images, outliers = {f"Fit of rank {_first(fit.rank, 0)}": _first(fit.signal, 2)}, None
    if data is not None:
        images = {"Observed (first slice)" if data.ndim > 2 else "Observed": _first(data, 2), **images}
        outliers = outlier_mask(fit, ~np.isnan(_array(data)))[(0,) * (data.ndim - 2)]
    return plots.matrix_figure(images, _first(fit.history, 1), outliers)


def _series_picture(fit: Any, data: Any, forecast: int) -> Any:
    from torchlr import plots

    length, count = fit.signal.shape[-1], math.prod(fit.signal.shape[:-1])

    def rows(*parts: Any) -> np.ndarray:
        return np.concatenate([_array(part) for part in parts], -1).reshape(count, -1)

    past = fit.signal if data is None else data
    predicted = rows(fit.fill(past), *([fit.forecast(forecast)] if forecast else []))
    try:
        bounds = [fit.fill_interval(past), *([fit.forecast_interval(forecast)] if forecast else [])]
        low, high = (rows(*parts) for parts in zip(*bounds, strict=True))
    except ValueError as error:
        warnings.warn(f"the plot has no error band: {error}", stacklevel=4)
        low = high = predicted
    names, time = fit.metadata.get("names"), fit.metadata.get("time")
    names = names if isinstance(names, list) and len(names) == count else [f"series {k}" for k in range(count)]
    signal, observed = rows(fit.signal), rows(past)
    outliers = outlier_mask(fit, ~np.isnan(_array(past))).reshape(count, -1)
    traces = [
        plots.Trace(
            name=str(names[k]),
            observed=None if data is None else observed[k],
            outliers=outliers[k],
            fit=signal[k],
            predicted=predicted[k],
            low=low[k],
            high=high[k],
        )
        for k in range(min(count, DRAWN_SERIES))
    ]
    samples = np.arange(length + forecast)
    return plots.series_figure(TimeAxis(**time).times(samples) if time else samples, traces)
