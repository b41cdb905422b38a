"""Write tables and series, atomically, in the format that the file's extension names."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from torchlr.core.extras import require
from torchlr.core.storage import atomic_write
from torchlr.files import workbooks
from torchlr.files.cells import Typed, guard_label
from torchlr.files.data import Bounds, Long, Matrix, Series, note

_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
TABLES = (*_SEPARATORS, ".xlsx", ".parquet")
SUFFIXES = (*TABLES, ".npy", ".npz", ".mat", ".mtx")
# A spreadsheet could start a cell or a row, and so a formula, at one of these inside an unquoted label.
_SPLITS = re.compile("[,;\t\r\v\f\x85\u2028\u2029]")


def check_writable(path: Path, shape: tuple[int, ...] = (0, 0)) -> None:
    """Refuse a format whose library is absent, or that cannot hold an array of this shape."""
    if len(shape) > 2 and path.suffix.lower() in (*TABLES, ".mtx"):
        raise ValueError(f"{path} cannot hold an array of shape {shape}: write .npy, .npz or .mat")
    if path.suffix.lower() == ".xlsx":
        require("openpyxl", "writing workbooks")
        workbooks.check_fits((shape[0], shape[1]), str(path))
    elif path.suffix.lower() == ".parquet":
        for package in ("pandas", "pyarrow"):
            require(package, "writing Parquet files")


def write_matrix(path: Path, values: np.ndarray, like: Matrix, bounds: Bounds | None = None) -> None:
    """Write `values` with the labels of `like`."""
    check_writable(path, (len(values), values.shape[1] * (3 if bounds else 1) + len(like.extras)))
    if path.suffix.lower() in TABLES:
        return write_rows(path, table_rows(values, like, bounds), header=like.col_labels is not None)
    labels = {"rows": like.row_labels, "columns": like.col_labels}
    if path.suffix.lower() in (".npy", ".mtx") and not isinstance(like.values, np.ndarray) and like.row_labels:
        note(f"{path} cannot hold labels, and has a row or a column only for each label seen: .npz keeps them")
    write_arrays(path, {"matrix": values} | {name: np.array(text) for name, text in labels.items() if text}, bounds)


def write_series(path: Path, series: Series, first: int = 0) -> None:
    """Write `series`, whose values start at sample `first` of its time axis."""
    check_writable(path, series.table_shape())
    if path.suffix.lower() in TABLES:
        return write_rows(path, series_rows(series, first))
    arrays = {"signal": series.values[0] if len(series.values) == 1 else series.values}
    if series.long:
        arrays["names"] = np.array(series.names)
    if series.axis:
        times = series.times(first)
        arrays["time"] = np.array(series.axis.labels(times)) if series.axis.unit else times
    write_arrays(path, arrays, series.bounds)


def write_grid(path: Path, values: np.ndarray, bounds: Bounds | None = None) -> None:
    """Write a signal of several dimensions."""
    check_writable(path, values.shape)
    if path.suffix.lower() in TABLES:
        return write_matrix(path, values, Matrix(values), bounds)
    write_arrays(path, {"signal": values}, bounds)


def write_entries(
    path: Path, rows: list[str], cols: list[str], values: np.ndarray, bounds: Bounds | None = None
) -> None:
    """Write (row, column, value) triplets."""
    check_writable(path, (len(values), 1))
    if path.suffix.lower() in TABLES:
        return write_rows(path, entry_rows(rows, cols, values, bounds))
    write_arrays(path, {"values": values, "rows": np.array(rows), "columns": np.array(cols)}, bounds)


def series_rows(series: Series, first: int = 0) -> Iterator[Sequence[Any]]:
    time: list[list[Any]] = []
    if series.axis:
        labels = series.axis.labels(series.times(first))
        times = np.array([label.removesuffix("Z") for label in labels], "datetime64" if series.axis.unit else float)
        times = times.astype("datetime64[us]") if series.axis.unit == "ns" else times
        time = [list(map(Typed, labels, times.tolist()))]
    long = series.long or Long([], [[]], series.names, [0])
    tables = [part.reshape(len(long.ids), len(long.columns), -1) for part in (series.values, *(series.bounds or ()))]
    for k, (key, start) in enumerate(zip(long.ids, long.starts, strict=True)):
        bounds = series.bounds and (tables[1][k], tables[2][k])
        values, names = _with_bounds(tables[0][k], long.columns, bounds, axis=0)
        if k == 0:
            yield [*long.keys, *([series.axis.name or "time"] if series.axis else []), *names]
        rows = zip(*time, *map(_numbers, values), strict=True)
        yield from ((*key, *row) for row in islice(rows, max(start - first, 0), None))


def entry_rows(
    rows: list[str], cols: list[str], values: np.ndarray, bounds: Bounds | None = None
) -> Iterator[Sequence[Any]]:
    yield "row", "column", "value", *(("low", "high") if bounds else ())
    yield from zip(rows, cols, *map(_numbers, (values, *(bounds or ()))), strict=True)


def _with_bounds(
    values: np.ndarray, names: list[str], bounds: Bounds | None, axis: int
) -> tuple[np.ndarray, list[str]]:
    """The columns that lie along `axis`, followed by a low and a high column for each, and the names of them all."""
    if bounds is None:
        return values, names
    pairs = np.stack([end.reshape(values.shape) for end in bounds], axis + 1)
    pairs = pairs.reshape((len(values), -1) if axis else (-1, values.shape[1]))
    return np.concatenate([values, pairs], axis), [*names, *(f"{n}_{end}" for n in names for end in ("low", "high"))]


def write_rows(path: Path, rows: Iterable[Sequence[Any]], header: bool = True) -> None:
    """Write a table, whose first row names the columns if it has a `header`."""
    suffix = path.suffix.lower()
    if suffix in _SEPARATORS:
        with atomic_write(path, "w", newline="") as text:
            return print_rows(text, rows, _SEPARATORS[suffix])
    with atomic_write(path) as stream:
        if suffix == ".xlsx":
            return workbooks.write_workbook(stream, rows)
        from torchlr.files.parquet import write_parquet

        write_parquet(stream, rows, header)


def print_rows(stream: IO[str], rows: Iterable[Sequence[Any]], sep: str = ",") -> None:
    """Write delimited text. Every cell that is a `str` is a label, and is kept from running as a formula."""
    plain = csv.writer(stream, delimiter=sep, lineterminator="\n")
    quoted = csv.writer(stream, delimiter=sep, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    for row in rows:
        cells = [guard_label(cell) if type(cell) is str else cell for cell in row]
        splits = any(type(cell) is str and _SPLITS.search(cell) for cell in row)
        (quoted if splits else plain).writerow(cells)


def _numbers(values: np.ndarray) -> list[Any]:
    """Python numbers that print with the fewest digits that read back as `values`."""
    if values.dtype in (np.float32, np.complex64):
        values = values.astype(str).astype(np.result_type(values, np.float64))
    if values.dtype.kind == "c":
        return values.tolist()
    return [int(value) if value.is_integer() and abs(value) < 1e15 else value for value in values.tolist()]


def table_rows(values: np.ndarray, like: Matrix, bounds: Bounds | None = None) -> Iterator[Sequence[Any]]:
    values, names = _with_bounds(values, like.col_labels or [], bounds, axis=1)
    if like.col_labels is not None:
        names = [like.row_name, *names] if like.row_labels else list(names)
        for position, name, _ in like.extras:
            names.insert(position, name)
        yield names
    extras = [(position, _typed(cells)) for position, _, cells in like.extras]
    for i, numbers in enumerate(values):
        row = [like.row_labels[i], *_numbers(numbers)] if like.row_labels else _numbers(numbers)
        for position, cells in extras:
            row.insert(position, cells[i])
        yield row


def _typed(cells: list[str]) -> Sequence[str]:
    """A column that took no part in the fit. If it holds plain numbers, they stay numbers."""
    if all(re.fullmatch(r"(-?(0|[1-9]\d{0,14})(\.\d+)?(e[+-]?\d+)?)?", cell, re.ASCII) for cell in cells):
        return [Typed(cell, float(cell or "nan")) for cell in cells]
    return cells


def write_arrays(path: Path, arrays: dict[str, Any], bounds: Bounds | None = None) -> None:
    """Write all the arrays or, where the format holds only one, the first."""
    first, suffix = next(iter(arrays.values())), path.suffix.lower()
    if bounds:
        arrays = arrays | {"low": bounds[0].reshape(first.shape), "high": bounds[1].reshape(first.shape)}
    with atomic_write(path) as stream:
        if suffix == ".npy":
            np.save(stream, first, allow_pickle=False)
        elif suffix == ".npz":
            np.savez(stream, **arrays)
        elif suffix == ".mat":
            cells = {name: a.astype(object) if a.dtype.kind == "U" else a for name, a in arrays.items()}
            scipy.io.savemat(stream, cells, oned_as="column")
        else:
            scipy.io.mmwrite(stream, first[:, None] if first.ndim == 1 else first, symmetry="general")
