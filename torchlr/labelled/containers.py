"""A frame, a Series or a DataArray as an array of numbers, and the same container with its holes filled."""

from __future__ import annotations

import re
import sys
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchlr.labelled.labels import Axis, in_utc, plain_labels

_NUMBER_KINDS = "biufc"
_OBJECTS_THAT_ARE_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "complex", "empty")


@dataclass(frozen=True)
class Dimension:
    """One dimension of a container. `index` is a pandas index, an array of labels, or None."""

    name: str
    size: int
    index: Any = None
    zone: str | None = None  # of dates that Polars gave in UTC

    def is_same(self, other: Dimension) -> bool:
        """A quick look at whether both have the same labels in the same order, which may miss that they do."""
        if self.index is None or other.index is None:
            return self.index is other.index and self.size == other.size
        return hasattr(self.index, "equals") and bool(self.index.equals(other.index))

    def axis(self, name: str) -> Axis:
        labels = None if self.index is None else plain_labels(self.index)
        return Axis(name, self.size, in_utc(labels) if labels and self.zone else labels)


@dataclass(frozen=True)
class Container:
    """`values` has NaN in the holes. `filled(values)` is the original container, with its holes taken from those."""

    values: np.ndarray
    dimensions: tuple[Dimension, ...]
    filled: Callable[[np.ndarray], Any]
    from_rows: Callable[[Any, str], np.ndarray] | None = None
    """Only where `values` are the (series, times) of a long frame: lays out an argument with a value for each row."""
    sources: tuple[Dimension, np.ndarray] | None = None
    """Only where categories became several columns: the frame's own columns, and which of them each came from."""


def library_of(data: Any) -> str | None:
    """The name of the library, "pandas", "polars" or "xarray", of which `data` is a container."""
    for library in ("pandas", "polars", "xarray"):
        if (module := sys.modules.get(library)) is not None:
            kinds = ("DataArray", "Dataset") if library == "xarray" else ("DataFrame", "Series")
            if isinstance(data, tuple(getattr(module, kind, ()) for kind in kinds)):
                return library
    return None


def unpack(data: Any, name: str) -> Container:
    """Open a container of one of the libraries. `name` is the argument that it was passed as."""
    return {"pandas": _pandas, "polars": _polars, "xarray": _xarray}[library_of(data) or ""](data, name)


def _not_numbers(name: str, column: Any, dtype: Any) -> TypeError:
    if column is None:
        return TypeError(f"{name} must hold numbers, but has dtype {dtype}")
    cure = {
        "M": "; for a frame with one entry on each line, name its columns with triplets=(row, column, value)",
        "row_features": "; for categories, use pandas.get_dummies",
        "col_features": "; for categories, use pandas.get_dummies",
    }
    return TypeError(
        f"{name} must hold numbers, but its column {column!r} has dtype {dtype}. "
        f"Drop it, or make it the index of a pandas frame{cure.get(name, '')}"
    )


def _stacked(columns: list[np.ndarray], length: int) -> np.ndarray:
    return np.stack(columns, 1) if columns else np.empty((length, 0))


def _pandas(data: Any, name: str) -> Container:
    import pandas as pd

    def dimension(index: Any) -> Dimension:
        default = isinstance(index, pd.RangeIndex) and index.equals(pd.RangeIndex(len(index)))
        return Dimension(str(index.name or ""), len(index), None if default else index)

    if isinstance(data, pd.Series):
        return Container(_pandas_numbers(data, name, None), (dimension(data.index),), lambda new: _refilled(data, new))
    if len(dtypes := set(data.dtypes)) == 1 and isinstance(dtype := dtypes.pop(), np.dtype) and dtype.kind in "fc":
        values = data.to_numpy()  # no pass over the columns, of which there may be thousands

        def filled_at_once(new: np.ndarray) -> Any:
            new = np.where(np.isnan(values), new, values).astype(dtype)
            return pd.DataFrame(new, data.index, data.columns).__finalize__(data)

        return Container(values, (dimension(data.index), dimension(data.columns)), filled_at_once)
    # A lone column of dates stands in for the index.
    dated = [j for j, dtype in enumerate(data.dtypes) if dtype.kind == "M" or isinstance(dtype, pd.PeriodDtype)]
    dated = dated if len(dated) == 1 else []
    used = [j for j in range(data.shape[1]) if j not in dated]
    values = _stacked([_pandas_numbers(data.iloc[:, j], name, data.columns[j]) for j in used], len(data))

    def filled(new: np.ndarray) -> Any:
        frame = data.copy()
        for k in np.flatnonzero(np.isnan(values).any(0)):
            frame.isetitem(used[k], _refilled(data.iloc[:, used[k]], new[:, k]).array)
        return frame

    index = pd.Index(data.iloc[:, dated[0]]) if dated else data.index
    return Container(values, (dimension(index), dimension(data.columns[used] if dated else data.columns)), filled)


def _pandas_numbers(column: Any, name: str, label: Any) -> np.ndarray:
    import pandas as pd

    kind = column.dtype.kind
    if kind not in _NUMBER_KINDS:
        content = pd.api.types.infer_dtype(column.dropna().astype(object))
        if content not in _OBJECTS_THAT_ARE_NUMBERS:
            raise _not_numbers(name, label, column.dtype)
        column, kind = column.astype(object), "c" if content == "complex" else "f"
    single = kind in "fc" and getattr(column.dtype, "itemsize", 16) <= (4 if kind == "f" else 8)
    dtype = np.result_type(np.float32 if single else np.float64, *[np.complex64] * (kind == "c"))
    return column.to_numpy(dtype, na_value=np.nan)


def _refilled(column: Any, new: np.ndarray) -> Any:
    """A pandas Series with its holes filled. Whole numbers become floats: NumPy, nullable or Arrow, as before."""
    import pandas as pd

    values = _pandas_numbers(column, "", None)
    holes = np.isnan(values)
    if not holes.any():
        return column.copy()
    filled = pd.Series(np.where(holes, new, values), column.index, name=column.name).__finalize__(column)
    if column.dtype.kind in "fc":
        return filled.astype(column.dtype)
    if isinstance(column.dtype, pd.ArrowDtype):
        return filled.astype("float64[pyarrow]")
    return filled.astype("Float64") if column.dtype.kind in "biu" else filled


def _polars(data: Any, name: str) -> Container:
    import polars as pl

    def numbers(column: Any, label: str | None) -> np.ndarray:
        if not (column.dtype.is_numeric() or column.dtype in (pl.Boolean, pl.Null)):
            raise _not_numbers(name, label, column.dtype)
        return column.cast(pl.Float32 if column.dtype == pl.Float32 else pl.Float64).to_numpy()

    def refilled(column: Any, new: np.ndarray) -> Any:
        values = numbers(column, None)
        holes = np.isnan(values)
        return pl.Series(column.name, np.where(holes, new, values).astype(values.dtype)) if holes.any() else column

    if isinstance(data, pl.Series):
        return Container(numbers(data, None), (Dimension("", len(data)),), lambda new: refilled(data, new))
    # Polars has no index, so a lone column of dates stands in for one.
    dated = [column for column in data if column.dtype in (pl.Date, pl.Datetime, pl.Duration)]
    dated = dated if len(dated) == 1 else []
    rows = column_dimension(dated[0]) if dated else Dimension("", len(data))
    used = [column for column in data if not (dated and column.name == rows.name)]
    return Container(
        values=_stacked([numbers(column, column.name) for column in used], len(data)),
        dimensions=(rows, Dimension("", len(used), np.array([column.name for column in used], object))),
        filled=lambda new: data.with_columns(refilled(column, new[:, k]) for k, column in enumerate(used)),
    )


def column_dimension(column: Any) -> Dimension:
    """The dimension whose labels a pandas or Polars column holds."""
    if library_of(column) == "polars":
        return Dimension(column.name, len(column), column.to_numpy(), getattr(column.dtype, "time_zone", None))
    return Dimension(str(column.name or ""), len(column), sys.modules["pandas"].Index(column))


def _xarray(data: Any, name: str) -> Container:
    if not hasattr(data, "dtype"):
        raise TypeError(f"{name} is a Dataset: pass one of its variables, or its to_dataarray()")
    if data.dtype.kind not in _NUMBER_KINDS:
        raise _not_numbers(name, None, data.dtype)
    values = data.to_numpy().astype(data.dtype if data.dtype.kind in "fc" else np.float64, copy=False)
    return Container(
        values=values,
        dimensions=tuple(
            Dimension(re.sub(r"^dim_\d+$", "", str(dim)), size, data.indexes.get(dim))
            for dim, size in data.sizes.items()
        ),
        filled=lambda new: data.copy(data=np.where(np.isnan(values), new, values).astype(values.dtype)),
    )
