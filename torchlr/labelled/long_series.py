"""Long frames of many series, which hold an id, a time and a value on each of their rows."""

from __future__ import annotations

from typing import Any

import numpy as np

from torchlr.labelled.containers import Container, Dimension, column_dimension, library_of, unpack
from torchlr.labelled.matching import for_each_row
from torchlr.labelled.triplets import SERIES_ID, dtype_kind, factorized, holds_numbers, keyword, with_columns


def unpack_series(data: Any, name: str, known: str = "unique_id") -> Container:
    """Open a container of series. A long frame becomes (series, times), with a hole for each row that it lacks.

    A frame is long if its times repeat beside a column of ids, or if it has the `known` column of ids.
    """
    columns = _columns(data)
    time = next((key for key, column in columns.items() if _holds_times(column)), None)
    time = time if time is not None else next((key for key in columns if str(key) in ("ds", "time", "t")), None)
    in_frame = [key for key in columns if key in getattr(data, "columns", ())]
    named = [key for key in columns if key == known or SERIES_ID.fullmatch(keyword(str(key)))]
    text = [key for key in in_frame if dtype_kind(columns[key].dtype) == "O" and not holds_numbers(columns[key])]
    keys = [key for key in columns if key in named or key not in in_frame or (key in text and "unique_id" not in named)]
    keys = [key for key in keys if key != time and str(columns[key].dtype) not in ("bool", "boolean", "Boolean")]
    if time is None or not keys:
        return unpack(data, name)
    samples = factorized(columns[time], name)[0]
    if samples.max(initial=0) + 1 == len(samples) and known not in keys:
        return unpack(data, name)
    values = [key for key in in_frame if key != time and key not in keys]
    if in_frame and not values:
        raise ValueError(f"{name} has ids and times, but no column of values; for values to be filled, add one of NaN")
    return _pivoted(
        data, [columns[key] for key in keys], columns[time], samples, ["y"] if "y" in values else values, name
    )


def _columns(data: Any) -> dict[Any, Any]:
    """Those of a frame, after the levels of a pandas index that has dates or several levels."""
    if library_of(data) == "xarray" or len(set(names := list(getattr(data, "columns", ())))) < len(names):
        return {}
    columns = {}
    if library_of(data) == "pandas" and (data.index.nlevels > 1 or _holds_times(data.index)):
        levels = enumerate(data.index.names)
        columns = {name or f"level {k}": data.index.get_level_values(k) for k, name in levels}
    elif set(map(dtype_kind, data.dtypes if names else ())) == {"f"}:
        return {}  # no pass over the columns, of which there may be thousands
    return columns | {name: data[name] for name in names}


def _holds_times(column: Any) -> bool:
    if library_of(column) == "polars":
        return bool(column.dtype.is_temporal())
    first = next(iter(column), None)
    return column.dtype.kind in "Mm" or hasattr(first, "isoformat") or hasattr(first, "to_timestamp")


def _pivoted(data: Any, keys: list[Any], time: Any, samples: np.ndarray, columns: list[Any], name: str) -> Container:
    inner = unpack(data[columns] if hasattr(data, "columns") else data, name)
    rows = inner.values.reshape(len(samples), -1)
    coded = [factorized(key, name) for key in keys]
    distinct, series = np.unique(np.stack([codes for codes, _ in coded], 1), axis=0, return_inverse=True)
    ids = [[labels[code] for code, (_, labels) in zip(codes, coded, strict=True)] for codes in distinct]
    names = [[*key, column] for key in ids for column in columns] if len(columns) > 1 else ids
    series, firsts = series.ravel(), np.unique(samples, return_index=True)[1]
    once = np.unique(series.astype(np.int64) * len(firsts) + samples, return_index=True)[1]
    for row in np.setdiff1d(np.arange(len(samples)), once)[:1].tolist():
        raise ValueError(
            f"{name}: row {row} repeats a time of the series {ids[series[row]][0]!r}: drop or average them"
        )
    values = np.full((len(ids), rows.shape[1], len(firsts)), np.nan, rows.dtype)
    values[series, :, samples] = rows

    def filled(new: np.ndarray) -> Any:
        part = inner.filled(new.reshape(values.shape)[series, :, samples].reshape(inner.values.shape))
        return with_columns(data, part) if hasattr(data, "columns") else part

    def from_rows(other: Any, argument: str) -> np.ndarray:
        grid = np.ones(values.shape)
        grid[series, :, samples] = for_each_row(other, inner.dimensions[0], argument, name)[:, None]
        return grid.reshape(len(names), -1)

    times = column_dimension(time.gather(firsts) if library_of(time) == "polars" else time.take(firsts))
    labels = np.array([" ".join(map(str, parts)) for parts in names], object)
    dimensions = Dimension(str(keys[0].name or ""), len(names), labels), times
    return Container(values.reshape(len(names), -1), dimensions, filled, from_rows)
