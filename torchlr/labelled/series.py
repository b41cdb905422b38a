"""Labelled data on their way into `recover_signal`, and into the methods of its fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, tzinfo
from itertools import takewhile
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from torchlr.core.status import warn
from torchlr.labelled.containers import Container, Dimension, library_of, unpack
from torchlr.labelled.labels import plain_labels
from torchlr.labelled.long_series import unpack_series
from torchlr.labelled.matching import described, matched, positions_among, recalled, transposed
from torchlr.labelled.matrices import MatrixInput, Placed
from torchlr.labelled.times import StrayTime, TimeAxis, UnevenTimes, count_dates, find_axis, length_limit

# So few samples, in this many times more series, are more likely a table whose time runs down its rows.
_FEW_SAMPLES, _MANY_TIMES_MORE = 12, 4


@dataclass(frozen=True)
class SeriesInput:
    """The series given to `recover_signal`, with time along the last axis. Data without labels pass through.

    Attributes:
        metadata: the names and the time axis, for the fit to keep.
        dimensions: those of the caller's data, of which `time` has its rows at `samples` of the series.
        zone: that of times which the axis holds in UTC.
        from_rows: that of a long frame's `Container`.
    """

    values: Any
    metadata: dict[str, Any] = field(default_factory=dict)
    dimensions: tuple[Dimension, ...] = ()
    time: int = -1
    samples: np.ndarray | None = None
    zone: tzinfo | None = None
    from_rows: Callable[[Any, str], np.ndarray] | None = None

    def empty_series(self) -> list[str]:
        """The names of the series that have no value."""
        names = self.metadata.get("names") or ()
        return [name for name, row in zip(names, self.values, strict=False) if np.isnan(row).all()]

    def alike(self, other: Any, name: str) -> Any:
        """An argument that broadcasts against the caller's data, such as `variance`, laid out like `values`."""
        shape = tuple(dimension.size for dimension in self.dimensions)
        if self.from_rows and np.ndim(other) == 1:
            other, over_time = self.from_rows(other, name), False
        elif library_of(other) and self.dimensions:
            container = unpack_series(other, name, self.dimensions[0].name)
            unlabelled = container.values.ndim == 1 and container.dimensions[0].index is None
            over_time = unlabelled and self.samples is not None and container.values.size == shape[self.time]
            other = matched(container, self.dimensions[self.time :][:1] if over_time else self.dimensions, name, "x")
        else:
            other = unpack(other, name).values if library_of(other) else other
            over_time = np.shape(other) == shape[self.time :][:1] and np.shape(other) != shape[-1:]
        if self.samples is None or not np.ndim(other):
            return other
        if over_time:
            return on_grid(np.asarray(other), 0, self.samples, self.values.shape[-1], 1.0)
        try:
            other = np.broadcast_to(other, shape)
        except ValueError:
            raise ValueError(f"{name} has shape {np.shape(other)}, which does not broadcast to {shape}") from None
        return on_grid(other, self.time, self.samples, self.values.shape[-1], 1.0)


def series_input(x: Any, ndim: int = 1) -> SeriesInput:
    """Open `x` if it is labelled. With one dimension to a signal, a time index says which that is."""
    if not library_of(x):
        if ndim == 1 and isinstance(x, np.ndarray):
            _warn_if_transposed(x.shape, named=False)
        return SeriesInput(x)
    container = unpack_series(x, "x") if ndim == 1 else unpack(x, "x")
    values, dimensions, time = container.values, container.dimensions, time_dimension(container)
    if not values.size:
        return SeriesInput(values)
    if time is None or ndim != 1:
        columns = dimensions[-1].index if values.ndim else None
        if ndim == 1:
            _warn_if_transposed(values.shape, named=columns is not None and isinstance(columns[0], str))
        return SeriesInput(values, {"dimensions": described(dimensions)}, dimensions)
    samples, axis = time_grid(dimensions[time], "x", numbered=bool(container.from_rows))
    others = [dimension for k, dimension in enumerate(dimensions) if k != time]
    names = None
    if len(others) == 1 and others[0].index is not None:
        names = list(map(str, plain_labels(others[0].index)))
    elif not others and x.name is not None:
        names = [str(x.name)]
    last = replace(dimensions[time], index=None) if axis else dimensions[time]
    return SeriesInput(
        values=on_grid(values, time, samples, int(samples.max()) + 1, np.nan),
        metadata={"names": names, "time": axis and asdict(axis), "dimensions": described([*others, last])},
        dimensions=dimensions,
        time=time,
        samples=samples,
        zone=_zone(dimensions[time]) if axis and axis.utc else None,
        from_rows=container.from_rows,
    )


def place_series(data: Any, shape: tuple[int, ...], metadata: Mapping[str, Any], name: str) -> Placed:
    """Match a container to a fit whose signal has this `shape`. It may hold only some of the times and series."""
    old = [["", metadata.get("names")], ["", None]] if "dimensions" not in metadata else None
    wanted = recalled(metadata.get("dimensions", old), shape)
    container = unpack_series(data, name, wanted[0].name)
    time = time_dimension(container)
    if container.values.ndim != len(shape) or (time is None and "time" in metadata):
        return Placed(container.values, container.filled)
    if time is not None and ("time" in metadata or ("dimensions" not in metadata and container.values.shape != shape)):
        dimensions = list(container.dimensions)
        dimensions[time], wanted[-1] = (replace(one, name="time") for one in (dimensions[time], wanted[-1]))
        container = replace(container, dimensions=tuple(dimensions))
    long, container = bool(container.from_rows), transposed(container, wanted, name, "the fit")
    *series, dimension = container.dimensions
    dates = _dates(dimension, numbered=long)
    if metadata.get("time") and dates is not None:
        samples = TimeAxis(**metadata["time"]).samples(dates[0])
        for k in np.flatnonzero((samples < 0) | (samples >= shape[-1] + length_limit(len(samples))))[:1]:
            raise ValueError(f"{name}: {dimension.index[k]} is not one of the fit's times, nor a step after them")
    elif dimension.size != shape[-1] and wanted[-1].index is None:
        raise ValueError(f"{name} has {dimension.size} samples, but the fit has {shape[-1]}")
    else:
        samples = positions_among([dimension], wanted[-1:], name)[0]
    index = np.ix_(*positions_among(series, wanted[:-1], name), samples)
    values = np.full((*shape[:-1], max(shape[-1], samples.max(initial=0) + 1)), np.nan, container.values.dtype)
    values[index] = container.values
    return Placed(
        values[..., : shape[-1]], lambda new: container.filled(new[index]), ahead=values.shape[-1] - shape[-1]
    )


def on_grid(values: np.ndarray, time: int, samples: np.ndarray, length: int, absent: float) -> np.ndarray:
    values = np.moveaxis(values, time, -1)
    grid = np.full((*values.shape[:-1], length), absent, np.result_type(values, np.float32))
    grid[..., samples] = values
    return grid


def time_dimension(container: Container) -> int | None:
    """The first dimension that is indexed by dates or durations, or else the one that is named "time"."""
    dated = (k for k, dimension in enumerate(container.dimensions) if _dates(dimension) is not None)
    named = (k for k, dimension in enumerate(container.dimensions) if dimension.name.casefold() == "time")
    return 1 if container.from_rows else next(dated, next(named, None))


def _zone(dimension: Dimension) -> tzinfo | None:
    if dimension.zone:
        return ZoneInfo(dimension.zone)
    return getattr(next(iter(dimension.index)), "tzinfo", None)


def _dates(dimension: Dimension, numbered: bool = False) -> tuple[np.ndarray, bool] | None:
    """The dates, or durations, of a dimension that has them, and whether they were converted to UTC.

    The times of a long frame may also be `numbered`, or be dates written as text.
    """
    if numbered and _dates(dimension) is None:
        times = np.array(dimension.index.tolist())
        try:
            return times.astype("datetime64" if times.dtype.kind == "U" else times.dtype), False
        except ValueError:
            raise ValueError(f"the column {dimension.name!r} must hold dates or numbers: parse it first") from None
    if dimension.zone:
        known = filter(None, dimension.index.astype("M8[us]").tolist())
        local = (time.replace(tzinfo=UTC).astimezone(_zone(dimension)) for time in known)
        days = [time.date() for time in takewhile(lambda time: time.time() == time.time().min, local)]
        return (np.array(days, "M8[us]"), False) if len(days) == dimension.size else (dimension.index, True)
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


def time_grid(dimension: Dimension, name: str, numbered: bool = False) -> tuple[np.ndarray, TimeAxis | None]:
    """The sample number of each row, and the evenly spaced axis that they lie on, if there is one."""
    as_given = np.arange(dimension.size), None
    if (dates := _dates(dimension, numbered)) is None:
        return as_given
    # An index with a frequency, such as working days, lacks no date. That of a PeriodIndex is only its unit.
    whole = getattr(dimension.index, "freq", None) is not None and dimension.index.dtype.kind in "Mm"
    order = np.argsort(dates[0], kind="stable")
    try:
        samples, axis = _even_grid(dimension, *dates, order)
    except StrayTime as stray:
        raise ValueError(
            f"{name}: the time {dimension.index[order[stray.at]]} {stray}. Correct it or, if it is right, put {name} "
            f"on its whole grid first, as with {name}.asfreq('D')"
        ) from None
    except ValueError as error:
        if not whole:
            warn(
                f"The times of {name} are not evenly spaced ({error}), so its rows were taken as one step apart, in "
                f"the order given. Resample {name} first, as with {name}.resample('1D').mean()"
            )
        return as_given
    return as_given if whole and samples.max() >= len(samples) else (samples, axis)


def _even_grid(dimension: Dimension, dates: np.ndarray, utc: bool, order: np.ndarray) -> tuple[np.ndarray, TimeAxis]:
    if np.isnan(dates).any():
        raise ValueError("one is missing")
    counts, axis = count_dates(dates, dimension.name, utc)
    try:
        samples, axis = find_axis(counts[order], axis)
    except UnevenTimes as uneven:
        fault = "is off the step" if uneven.gap else "is repeated"
        raise ValueError(f"{dimension.index[order[uneven.at]]} {fault}") from None
    if samples[-1] >= length_limit(len(dates)):
        raise ValueError(f"they would span {samples[-1]:,.0f} steps")
    return samples[np.argsort(order)].astype(np.int64), axis


def warn_of_blackouts(given: MatrixInput) -> None:
    """Point from `complete`, which ignores time, to the fit that can fill evenly spaced times that have no value."""
    for axis, dimension in enumerate(given.dimensions if len(given.dimensions) == 2 else ()):
        if (dates := _dates(dimension)) is None or not (count := np.isnan(given.values).all(1 - axis).sum()):
            continue
        try:
            _even_grid(dimension, *dates, np.argsort(dates[0], kind="stable"))
        except ValueError:
            continue
        warn(
            f"M has no value at {count:,} of its times, and complete ignores their order, so it can only guess those. "
            "recover_signal(M, channels=True).fill(M) fills them from the times around them and from the seasons"
        )


def _warn_if_transposed(shape: tuple[int, ...], named: bool) -> None:
    """`named` says that the last dimension has text for labels, as the columns of a table do."""
    if len(shape) == 2:
        series, samples = shape
        if series > samples and (named or (samples <= _FEW_SAMPLES and series > _MANY_TIMES_MORE * samples)):
            warn(
                f"x looks transposed: it is read as {series} series of {samples} samples each, since time runs along "
                "the last axis. If time runs down the rows, pass x.T, or give a frame a time index"
            )
