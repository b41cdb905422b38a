"""Labelled data on their way into `recover_signal`, and into the methods of its fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from torchlr.core.status import warn
from torchlr.labelled.containers import Container, Dimension, library_of, unpack
from torchlr.labelled.labels import Axis, plain_labels
from torchlr.labelled.matrices import Placed
from torchlr.labelled.times import TimeAxis, UnevenTimes, count_dates, find_step, length_limit

# So few samples, in this many times more series, are more likely a table whose time runs down its rows.
_FEW_SAMPLES, _MANY_TIMES_MORE = 12, 4


@dataclass(frozen=True)
class SeriesInput:
    """The series given to `recover_signal`, with time along the last axis. Data without labels pass through.

    Attributes:
        metadata: the names and the time axis, for the fit to keep.
        shape: that of the caller's data, whose dimension `time` has its rows at `samples` of the series.
    """

    values: Any
    metadata: dict[str, Any] = field(default_factory=dict)
    shape: tuple[int, ...] = ()
    time: int = -1
    samples: np.ndarray | None = None

    def alike(self, other: Any, name: str) -> Any:
        """An argument that broadcasts against the caller's data, such as `variance`, laid out like `values`."""
        over_time = library_of(other) is not None and len(other.shape) == 1 and len(self.shape) > 1
        other = unpack(other, name).values if library_of(other) else other
        if self.samples is None or not np.ndim(other):
            return other
        if np.shape(other) == self.shape[self.time :][:1] and (over_time or np.shape(other) != self.shape[-1:]):
            return on_grid(np.asarray(other), 0, self.samples, self.values.shape[-1], 1.0)
        try:
            other = np.broadcast_to(other, self.shape)
        except ValueError:
            raise ValueError(f"{name} has shape {np.shape(other)}, which does not broadcast to {self.shape}") from None
        return on_grid(other, self.time, self.samples, self.values.shape[-1], 1.0)


def series_input(x: Any, ndim: int = 1) -> SeriesInput:
    """Open `x` if it is labelled. With one dimension to a signal, a time index says which that is."""
    if not library_of(x):
        if ndim == 1 and isinstance(x, np.ndarray):
            _warn_if_transposed(x.shape, named=False)
        return SeriesInput(x)
    container = unpack(x, "x")
    values, time = container.values, time_dimension(container)
    if ndim != 1 or not values.size:
        return SeriesInput(values)
    if time is None:
        columns = container.dimensions[-1].index if values.ndim else None
        _warn_if_transposed(values.shape, named=columns is not None and isinstance(columns[0], str))
        return SeriesInput(values)
    samples, axis = time_grid(container.dimensions[time], "x")
    others = [dimension for k, dimension in enumerate(container.dimensions) if k != time]
    names = None
    if len(others) == 1 and others[0].index is not None:
        names = list(map(str, plain_labels(others[0].index)))
    elif not others and x.name is not None:
        names = [str(x.name)]
    return SeriesInput(
        values=on_grid(values, time, samples, int(samples.max()) + 1, np.nan),
        metadata={"names": names, "time": axis and asdict(axis)},
        shape=values.shape,
        time=time,
        samples=samples,
    )


def place_series(data: Any, shape: tuple[int, ...], metadata: Mapping[str, Any], name: str) -> Placed:
    """Match a container to a fit whose signal has this `shape`. It may hold only some of the times and series."""
    container = unpack(data, name)
    time = time_dimension(container)
    if time is None or ("time" not in metadata and container.values.shape == shape):
        return Placed(container.values, container.filled)
    dimension = container.dimensions[time]
    if metadata.get("time") and (dates := _dates(dimension)) is not None:
        samples = TimeAxis(**metadata["time"]).samples(dates[0])
    elif dimension.size == shape[-1]:
        samples = np.arange(dimension.size)
    else:
        raise ValueError(f"{name} has {dimension.size} samples, but the fit has {shape[-1]}")
    for k in np.flatnonzero((samples < 0) | (samples >= shape[-1]))[:1]:
        raise ValueError(f"{name}: {dimension.index[k]} is not one of the fit's times; for later ones use forecast()")
    series: Any = ...
    others = [dimension for k, dimension in enumerate(container.dimensions) if k != time]
    if len(others) == 1 and len(shape) == 2:
        order = Axis("column", shape[0], metadata.get("names")).order_of(others[0].axis("column"), name)
        series = ... if order is None else order[:, None]
    elif tuple(dimension.size for dimension in others) != shape[:-1]:
        raise ValueError(f"{name} has shape {container.values.shape}, but the fit's series have shape {shape}")
    values = np.full(shape, np.nan, container.values.dtype)
    values[series, samples] = np.moveaxis(container.values, time, -1)
    return Placed(values, lambda new: container.filled(np.moveaxis(new[series, samples], -1, time)))


def on_grid(values: np.ndarray, time: int, samples: np.ndarray, length: int, absent: float) -> np.ndarray:
    values = np.moveaxis(values, time, -1)
    grid = np.full((*values.shape[:-1], length), absent, np.result_type(values, np.float32))
    grid[..., samples] = values
    return grid


def time_dimension(container: Container) -> int | None:
    """The first dimension that is indexed by dates or durations, or else the one that is named "time"."""
    dated = (k for k, dimension in enumerate(container.dimensions) if _dates(dimension) is not None)
    named = (k for k, dimension in enumerate(container.dimensions) if dimension.name.casefold() == "time")
    return next(dated, next(named, None))


def _dates(dimension: Dimension) -> tuple[np.ndarray, bool] | None:
    """The dates, or durations, of a dimension that has them, and whether they were converted to UTC."""
    index = dimension.index
    if index is None or isinstance(index, np.ndarray):
        return (index, False) if index is not None and index.dtype.kind in "Mm" else None
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind == "m":
        return pd.TimedeltaIndex(index).to_numpy(), False
    if index.dtype.kind != "M" and index.inferred_type not in ("date", "datetime"):
        return None
    index = pd.DatetimeIndex(index.astype(object) if isinstance(index.dtype, pd.ArrowDtype) else index)
    # Days follow the local clock, although some of them have 23 or 25 hours.
    utc = index.tz is not None and not index.is_normalized
    return (index.tz_convert(None) if utc else index.tz_localize(None)).to_numpy(), utc


def time_grid(dimension: Dimension, name: str) -> tuple[np.ndarray, TimeAxis | None]:
    """The sample number of each row, and the evenly spaced axis that they lie on, if there is one."""
    as_given = np.arange(dimension.size), None
    if (dates := _dates(dimension)) is None:
        return as_given
    # An index with a frequency, such as working days, lacks no date. That of a PeriodIndex is only its unit.
    whole = getattr(dimension.index, "freq", None) is not None and dimension.index.dtype.kind in "Mm"
    try:
        samples, axis = _even_grid(dimension, *dates)
    except ValueError as error:
        if not whole:
            warn(
                f"The times of {name} are not evenly spaced ({error}), so its rows were taken as one step apart, in "
                f"the order given. Resample {name} first, as with {name}.resample('1D').mean()"
            )
        return as_given
    return as_given if whole and samples.max() >= len(samples) else (samples, axis)


def _even_grid(dimension: Dimension, dates: np.ndarray, utc: bool) -> tuple[np.ndarray, TimeAxis]:
    if np.isnat(dates).any():
        raise ValueError("one is missing")
    counts, axis = count_dates(dates, dimension.name, utc)
    order = np.argsort(counts, kind="stable")
    offsets = (counts - counts[order[0]]).astype(float)
    try:
        step = find_step(offsets[order], axis)
    except UnevenTimes as uneven:
        fault = "is off the step" if uneven.gap else "is repeated"
        raise ValueError(f"{dimension.index[order[uneven.at]]} {fault}") from None
    step = round(step) if axis.unit else step
    if offsets.max() / step >= length_limit(len(dates)):
        raise ValueError(f"they would span {offsets.max() / step:,.0f} steps")
    return np.rint(offsets / step).astype(np.int64), replace(axis, start=counts[order[0]].item(), step=step)


def _warn_if_transposed(shape: tuple[int, ...], named: bool) -> None:
    """`named` says that the last dimension has text for labels, as the columns of a table do."""
    if len(shape) == 2:
        series, samples = shape
        if series > samples and (named or (samples <= _FEW_SAMPLES and series > _MANY_TIMES_MORE * samples)):
            warn(
                f"x looks transposed: it is read as {series} series of {samples} samples each, since time runs along "
                "the last axis. If time runs down the rows, pass x.T, or give a frame a time index"
            )
