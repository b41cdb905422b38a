"""Parquet files, and folders of them, through PyArrow."""

from __future__ import annotations

import datetime
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from torchlr.core.extras import require
from torchlr.core.storage import damage_reported
from torchlr.files.cells import Typed, clean_label, usual_kind
from torchlr.files.data import ReadOptions, check_cells
from torchlr.files.sheet import Sheet

# Rows are turned into columns this many cells at a time.
_BATCH_CELLS = 2**20


class ParquetSheet(Sheet):
    """The columns of a Parquet table. A pandas index comes first, as it does in a CSV file."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        frame = _read_frame(path)
        self.names = [clean_label(str(name)) for name in frame.columns]
        frame = pd.DataFrame({j: _plain(frame.iloc[:, j]) for j in range(frame.shape[1])}, copy=False)
        super().__init__(str(path), options, frame, options.decimal or ".")
        self.columns = list(frame.columns)
        if frame.empty:
            raise ValueError(f"{path} holds no data")
        self._kinds = [
            "number" if frame[j].dtype.kind in "iuf" else usual_kind(self._cells(j)[1], options.missing)
            for j in self.columns
        ]
        # Digits that come first, and are stored as text beside true numbers, are codes.
        if self._kinds[0] == "number" and frame[0].dtype.kind == "O" and "f" in [dtype.kind for dtype in frame.dtypes]:
            self._kinds[0] = "word"

    def _place(self, index: int) -> str:
        return f"row {index + 1}"

    def _read_as_text(self, columns: Sequence[int]) -> None:
        for j in set(columns) - self._text.keys():
            codes, distinct = pd.factorize(self._frame[j], use_na_sentinel=False)
            cells = ["" if pd.isna(value) else str(value).removesuffix(" 00:00:00") for value in distinct]
            if self._frame[j].dtype.kind == "f":
                cells = [cell.replace(".", self._decimal) for cell in cells]
            self._text[j] = codes.astype(np.int32), cells


def _read_frame(path: Path) -> pd.DataFrame:
    dataset = require("pyarrow.dataset", "reading Parquet files")
    path.stat()  # a file that is absent is not a damaged one
    with damage_reported(path, "a Parquet file"):
        # Only the folders inside a data set name its columns, as year=2024 does; those that it lies in do not.
        hive = {"partitioning": "hive", "partition_base_dir": str(path.resolve())} if path.is_dir() else {}
        files = dataset.dataset(path.resolve(), format="parquet", **hive)
        shape = files.count_rows(), len(files.schema)
    check_cells(shape, str(path), "fit it from Python")
    with damage_reported(path, "a Parquet file"):
        table = files.to_table()
        table.validate(full=True)
        frame = table.to_pandas()
    if nested := [field.name for field in table.schema if field.type.num_fields]:
        raise ValueError(f"{path}: column {nested[0]!r} holds lists or records: save one value in each cell")
    if isinstance(frame.columns, pd.MultiIndex):
        frame.columns = [" ".join(map(str, parts)) for parts in frame.columns]
    if isinstance(frame.index, pd.RangeIndex) and frame.index.name is None:
        return frame
    return frame.reset_index(names=[name or "" for name in frame.index.names], allow_duplicates=True)


def _plain(column: pd.Series) -> pd.Series:
    """Numbers of any kind as int64 or float64, as they are parsed from text. Durations are seconds."""
    if column.dtype.kind == "m":
        return column.dt.total_seconds()
    if pd.api.types.infer_dtype(column) == "decimal":
        return column.astype(np.float64)
    if column.dtype.kind == "f" or (column.dtype.kind in "iu" and column.hasnans):
        return pd.Series(column.to_numpy(np.float64, na_value=np.nan))
    if column.dtype.kind in "iu":
        return column.astype(np.int64 if not len(column) or column.max() < 2**63 else object)
    return column


def write_parquet(stream: IO[bytes], rows: Iterable[Sequence[Any]], header: bool) -> None:
    """Write rows whose columns each hold one kind of cell. Parquet has no complex numbers, so they become text."""
    import pyarrow as pa
    from pyarrow import parquet

    rows = iter(rows)
    first = next(rows)
    names = _distinct(first) if header else [str(j) for j in range(len(first))]
    rows = rows if header else chain([first], rows)

    def column(cells: Sequence[Any]) -> Any:
        if isinstance(cells[0], Typed):
            cells = [cell.value.replace(tzinfo=datetime.UTC) if cell.endswith("Z") else cell.value for cell in cells]
        if isinstance(cells[0], complex):
            return pa.array(map(str, cells), pa.string())
        return pa.array(cells, pa.float64() if type(cells[0]) in (int, float) else None, from_pandas=True)

    batches = []
    while batch := list(islice(rows, _BATCH_CELLS // len(names) + 1)):
        batches.append(pa.record_batch(list(map(column, zip(*batch, strict=True))), names))
    parquet.write_table(pa.Table.from_batches(batches), stream)


def _distinct(names: Sequence[str]) -> list[str]:
    """Column names that Parquet readers accept: a second `a` is `a.1`, as pandas would name it."""
    seen: Counter[str] = Counter()
    distinct = []
    for name in names:
        distinct.append(f"{name}.{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return distinct
