"""Long frames, which hold one (row, column, value) entry on each of their rows."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchlr.labelled.containers import Container, Dimension, library_of, unpack
from torchlr.labelled.labels import Label, column_labels

ROLES = (
    re.compile(r"(row|i|user|customer|person|subject|student|source|from)(id|idx|index|name)?|uid"),
    re.compile(r"(col|column|j|item|movie|film|product|book|song|question|target|to)(id|idx|index|name)?|iid"),
    re.compile(r"value|val|v|rating|score|count|weight|entry|data|measurement|amount|stars"),
)
"""The usual names of the row, the column and the value, as `keyword` gives them."""
SERIES_ID = re.compile(r"(unique|series|item|store|sensor|station|product)?id|series|store|item|sku|station|sensor")
"""The usual names of the column that tells apart the series of a long table."""

TripletColumns = Sequence[Any] | bool | None


def keyword(name: str) -> str:
    """A column name without its case, punctuation or bracketed unit: "Time (s)" is "time"."""
    return re.sub(r"[(\[].*|[\W_]", "", name.casefold())


@dataclass(frozen=True)
class Triplets:
    """Entry k is at row `labels[0][codes[0][k]]` and column `labels[1][codes[1][k]]`.

    `values` has NaN in the holes, and `filled(values)` is the original frame with its holes taken from those.
    """

    columns: tuple[Any, ...]
    codes: tuple[np.ndarray, np.ndarray]
    labels: tuple[list[Label], list[Label]]
    values: np.ndarray
    filled: Callable[[np.ndarray], Any]
    lines: Dimension  # the rows of the frame


def as_triplets(data: Any, columns: TripletColumns, name: str) -> Triplets | None:
    """The entries of a long frame, or of a Series with a (row, column) index. None for any other data.

    `columns` names the row, column and value columns. True takes the first three, and None looks for them.
    """
    library = library_of(data)
    if library == "pandas" and data.ndim == 1 and data.index.nlevels == 2 and columns is not False:
        keys = [data.index.get_level_values(level) for level in (0, 1)]
        series = unpack(data, name)
        return _coded((*data.index.names, data.name), keys, series, series.filled, name)
    if library not in ("pandas", "polars") or not hasattr(data, "columns"):
        if columns:
            raise TypeError(f"triplets names the columns of a pandas or Polars frame, but {name} is not one")
        return None
    names = list(data.columns)
    if columns is None or columns is True:
        columns = _likely_columns(data, names) or (names[:3] if columns else False)
    if isinstance(columns, bool):
        return None
    if isinstance(columns, str) or len(columns) != 3:
        raise ValueError(f"triplets must name three columns, the row, the column and the value, but is {columns!r}")
    for column in columns:
        if names.count(column) != 1:
            raise ValueError(f"triplets: {name} must have one column {column!r}, but has the columns {names[:20]}")
    row, col, value = columns
    values = unpack(data[[value]], name)
    if values.values.shape[1] != 1:
        raise TypeError(f"{name} must hold numbers in its column {value!r}")

    def filled(new: np.ndarray) -> Any:
        return with_columns(data, values.filled(new[:, None]))

    return _coded((row, col, value), [data[row], data[col]], values, filled, name)


def with_columns(frame: Any, columns: Any) -> Any:
    """A copy of a frame, with some `columns`, a frame or a dictionary, in place of those of the same names."""
    if library_of(frame) == "polars":
        return frame.with_columns(list(columns.values()) if isinstance(columns, dict) else columns)
    frame = frame.copy()
    for name in columns:
        frame[name] = columns[name].array
    return frame


def _likely_columns(frame: Any, names: list[Any]) -> list[Any] | None:
    """Columns that are named as triplets are, or two of labels beside the only one of numbers."""
    if len(names) < 3 or len(set(names)) < len(names):
        return None
    dtypes = dict(zip(names, frame.dtypes, strict=True))
    kinds = {name: dtype_kind(dtype) for name, dtype in dtypes.items()}
    row, col, value = (next((n for n in names if role.fullmatch(keyword(str(n)))), None) for role in ROLES)
    if row is not None and col is not None and all(kinds[key] != "f" or _holds_ids(frame, key) for key in (row, col)):
        others = [name for name in names if name not in (row, col) and kinds[name] != "O"]
        # i and j may be just two letters of the alphabet.
        if value in others or (len(others) == 1 and len(str(row)) > 1):
            return [row, col, value if value in others else others[0]]
    labels = [name for name in names if kinds[name] == "O"]
    if len(names) == 3 and len(labels) == 2 and not any(map(holds_numbers, (frame[name] for name in labels))):
        return [*labels, *(name for name in names if name not in labels)]
    return None


def _holds_ids(frame: Any, name: Any) -> bool:
    """Whether a column of floats holds whole numbers, under a name that is more than a letter."""
    values = unpack(frame[name], "M").values
    return len(str(name)) > 1 and values.dtype.kind == "f" and not (np.nan_to_num(values) % 1).any()


def dtype_kind(dtype: Any) -> str:
    """One of "i" for whole numbers, "f" for other numbers and "O" for anything else."""
    if hasattr(dtype, "is_numeric"):  # Polars
        return "i" if dtype.is_integer() else "f" if dtype.is_numeric() else "O"
    return "i" if dtype.kind in "iu" else "f" if dtype.kind in "fc" else "O"


def holds_numbers(column: Any) -> bool:
    """Whether a column of Python objects is a column of a table after all."""
    return str(column.dtype) in ("object", "Null") and not any(isinstance(cell, str) for cell in column.head(100))


def _coded(
    columns: tuple[Any, ...], keys: list[Any], values: Container, filled: Callable[[np.ndarray], Any], name: str
) -> Triplets:
    (rows, row_labels), (cols, col_labels) = (factorized(key, name) for key in keys)
    return Triplets(
        columns, (rows, cols), (row_labels, col_labels), values.values.ravel(), filled, values.dimensions[0]
    )


def factorized(key: Any, name: str) -> tuple[np.ndarray, list[Label]]:
    """Codes into the distinct labels: in order of size if they are numbers, as in a file, and else of appearance."""
    ordered = dtype_kind(key.dtype) != "O"
    if library_of(key) == "polars":
        distinct = (key.drop_nans() if key.dtype.is_float() else key).drop_nulls().unique(maintain_order=True)
        distinct = distinct.sort() if ordered else distinct
        codes = key.replace_strict(distinct, range(len(distinct)), default=-1).to_numpy()
    else:
        codes, distinct = key.factorize(sort=ordered)
    if (codes < 0).any():
        raise ValueError(f"{name} has no label in its column {key.name!r} on row {np.argmin(codes)}: drop that row")
    return codes.astype(np.int32), column_labels(distinct)
