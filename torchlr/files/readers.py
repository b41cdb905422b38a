"""Read a matrix, a series or a plain array from a file of any supported kind."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from torchlr.core.extras import require
from torchlr.files.arrays import SUFFIXES, read_array_file
from torchlr.files.cells import parse_number
from torchlr.files.data import Array, Matrix, ReadOptions, Series, check_cells, note, put_means
from torchlr.files.decoding import read_utf8
from torchlr.files.workbooks import read_workbook

if TYPE_CHECKING:
    from torchlr.files.sheet import Sheet

_DEFAULTS = ReadOptions()


def split_source(source: str | Path) -> tuple[Path, str | None]:
    """Split `data.mat:name` into the file and the name of an array or a sheet in it."""
    match = re.fullmatch(r"(.*\.(?:mat|npz|xlsx|xlsm)):([^/\\]+)", str(source), re.IGNORECASE)
    return (Path(match[1]), match[2]) if match else (Path(source), None)


def read_matrix(source: str | Path, options: ReadOptions = _DEFAULTS, mask: str | Path | None = None) -> Matrix:
    """Read a table, triplets or an array. Entries where the file `mask` holds 0 are missing."""
    array = _read_binary(source, ("M", "matrix", "Problem.A"))
    if array is None:
        sheet = open_sheet(source, options)
        from torchlr.files.tables import matrix_from_sheet

        matrix = matrix_from_sheet(sheet)
    elif array.ndim != 2:
        raise ValueError(f"{source} has shape {array.shape}, and a matrix has two axes: reshape it")
    else:
        matrix = Matrix(_without_missing(array, options))
    if mask is not None:
        seen = read_array(mask, replace(options, missing=()), ("W", "mask"))
        if seen.shape != matrix.values.shape:
            raise ValueError(f"--mask {mask} has shape {seen.shape}, but {source} has {matrix.values.shape}")
        matrix.values = _masked(matrix.values, seen, mask)
    if matrix.values.shape[1]:  # a table may hold nothing but categories
        _check_values(matrix.values, source)
    return matrix


def read_series(
    source: str | Path, options: ReadOptions = _DEFAULTS, *, either_way: bool = False, together: bool = False
) -> Series:
    """Read one or more series. In an array file, time runs along the last axis, or with `either_way` the longer.

    Of series that are fitted `together`, some may be empty.
    """
    array = _read_binary(source, ("x", "signal"))
    if array is None:
        sheet = open_sheet(source, options)
        from torchlr.files.series import series_from_sheet

        series = series_from_sheet(sheet)
    else:
        values = np.atleast_2d(dense(_without_missing(array, options), source, np.nan).squeeze())
        values = values.T if either_way and len(values) > values.shape[1] else values
        if values.ndim > 2 or len(values) > values.shape[1]:
            raise ValueError(f"{source} has shape {array.shape}: save a vector, or one series in each row")
        names = Series.default_names(len(values))
        chosen = [_series_number(source, names, column) for column in options.columns or names]
        series = Series(values[chosen], [names[k] for k in chosen])
    for name, values in zip(series.names, series.values, strict=True):
        if together and np.isnan(values).all() and not np.isnan(series.values).all():
            note(f"{source} ({name}) holds no values, so it is filled with zeros")
        else:
            _check_values(values, f"{source} ({name})")
    return series


def _series_number(source: str | Path, names: list[str], wanted: str) -> int:
    numbers = {key: k for k, name in enumerate(names) for key in (name, str(k + 1))}
    if wanted not in numbers:
        raise ValueError(f"{source} has {len(names)} series, numbered from 1, and none is {wanted!r}")
    return numbers[wanted]


def read_grid(source: str | Path, options: ReadOptions, ndim: int) -> np.ndarray:
    """Read signals of `ndim` dimensions, which the first axis of the result lists."""
    array = _read_binary(source, ("x", "signal"))
    if array is None:
        raise ValueError(f"--ndim {ndim} needs an array file (.npy, .npz, .mat or .mtx), and {source} is a table")
    if array.ndim not in (ndim, ndim + 1):
        raise ValueError(f"{source} has shape {array.shape}, but --ndim {ndim} needs {ndim} axes, or one more in front")
    values = dense(_without_missing(array, options), source, np.nan)
    _check_values(values, source)
    return values.reshape(-1, *values.shape[-ndim:])


def read_array(source: str | Path, options: ReadOptions = _DEFAULTS, usual: Collection[str] = ()) -> Array:
    """Read an array of numbers. `usual` are names to look for in a file that holds several."""
    array = _read_binary(source, usual)
    if array is not None:
        return _without_missing(array, options) if options.missing else array
    sheet = open_sheet(source, options)
    labelled = options.labels or (options.labels is None and sheet.names and not sheet.name(sheet.columns[0]))
    columns = [j for j in sheet.columns[bool(labelled) :] if sheet.kind(j) == "number"]
    if not columns:
        raise ValueError(f"{sheet.where(0)}: no column holds numbers. If cells run together, pass --sep")
    sheet.drop_empty_rows(identified=False)
    return sheet.numbers(columns)


def open_sheet(source: str | Path, options: ReadOptions) -> Sheet:
    """The table in a workbook, a Parquet file or delimited text. Only these need pandas."""
    require("pandas", "reading CSV, TSV, .xlsx and Parquet files")
    from torchlr.files.delimited import DelimitedSheet
    from torchlr.files.parquet import ParquetSheet

    path, name = split_source(source)
    if path.suffix.lower() in (".parquet", ".pq"):
        return ParquetSheet(path, options)
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        return DelimitedSheet(*read_workbook(path, name, options))
    return DelimitedSheet(str(path), read_utf8(path, options.encoding), options)


def dense(array: Array, source: str | Path, absent: float = 0.0) -> np.ndarray:
    """A dense array, with the mean where a sparse one repeats an entry."""
    if isinstance(array, np.ndarray):
        return array
    check_cells(array.shape, f"{source} as a dense array", "it must be smaller")
    values = np.full(array.shape, absent, array.dtype)
    put_means(values, array.row, array.col, array.data)
    return values


def holds_array(source: str | Path) -> bool:
    """Whether a file holds a bare array, and not a table."""
    return _suffix(split_source(source)[0]) in SUFFIXES


def _suffix(path: Path) -> str:
    return ".mtx" if path.name.lower().endswith(".mtx.gz") else path.suffix.lower()


def _read_binary(source: str | Path, usual: Collection[str]) -> Array | None:
    """The array in a file, or None if it holds a table."""
    path, variable = split_source(source)
    return read_array_file(path, _suffix(path), variable, usual) if holds_array(source) else None


def _masked(values: Array, mask: Array, name: str | Path) -> Array:
    """The observations that `mask` keeps. It can take observations away, and never makes one up."""
    if not np.isin(mask if isinstance(mask, np.ndarray) else mask.data, (0, 1)).all():
        raise ValueError(f"--mask {name} must hold only 1 (observed) and 0 (missing)")
    if isinstance(values, np.ndarray):
        return np.where(dense(mask, name) == 1, values, np.nan)
    marked = np.unique(np.ravel_multi_index(mask.nonzero(), mask.shape))
    stored = np.ravel_multi_index((values.row, values.col), values.shape)
    if absent := int(np.isin(marked, stored, invert=True).sum()):
        note(f"--mask {name} marks entries that have no value ({absent:,} of them): they stay missing")
    keep = np.isin(stored, marked)
    return sparse.coo_array((values.data[keep], (values.row[keep], values.col[keep])), shape=values.shape)


def _without_missing(array: Array, options: ReadOptions) -> Array:
    markers = [number for word in options.missing if (number := parse_number(word, ".")) is not None]
    values = array if isinstance(array, np.ndarray) else array.data
    holes = np.isin(values, np.real(markers).astype(values.dtype)) | np.isnan(values)
    if not holes.any():
        return array
    if isinstance(array, np.ndarray):
        return np.where(holes, np.nan, array)
    return sparse.coo_array((values[~holes], (array.row[~holes], array.col[~holes])), shape=array.shape)


def _check_values(array: Array, source: str | Path) -> None:
    values = array if isinstance(array, np.ndarray) else array.data
    if np.isinf(values).any():
        raise ValueError(f"{source} holds an infinite value: correct it, or pass --missing inf")
    if np.isnan(values).all():
        raise ValueError(f"{source} holds no values: every one is missing")
