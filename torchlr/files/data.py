"""What the readers take and give, and the sizes they refuse."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
from scipy import sparse

from torchlr.labelled.times import TimeAxis, length_limit

Array: TypeAlias = np.ndarray | sparse.coo_array
Bounds: TypeAlias = tuple[np.ndarray, np.ndarray]
"""The low and the high end of an interval for each value."""

MAX_CELLS = 200_000_000


class FileNote(UserWarning):
    """A choice made while reading or writing a file, which its owner should know of."""


def note(message: str) -> None:
    warnings.warn(message, FileNote, stacklevel=2)


@dataclass(frozen=True)
class ReadOptions:
    """Answers to what a file leaves open, named as the command's flags. None means: work it out."""

    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    skip: int = 0
    header: bool | None = None
    labels: bool | None = None
    layout: Literal["table", "triplets"] | None = None
    columns: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    empty_rows: Literal["gap", "skip"] | None = None
    time: str | None = None
    dates: Literal["dmy", "mdy"] | None = None
    step: str | None = None


@dataclass
class Matrix:
    """A partly observed matrix: dense with NaN holes, or sparse with one stored entry a measurement."""

    values: np.ndarray | sparse.coo_array
    row_labels: list[str] | None = None
    col_labels: list[str] | None = None
    row_name: str = ""
    # Columns that take no part in the fit but belong in the filled table: (position, name, cells).
    extras: list[tuple[int, str, list[str]]] = field(default_factory=list)
    # The extras, by their number, that `torchlr complete` is to fit and fill as categories; None marks their holes.
    categorical: dict[int, list[str | None]] = field(default_factory=dict)

    def entries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row, the column and the value of each observation."""
        if not isinstance(self.values, np.ndarray):
            return self.values.row, self.values.col, self.values.data
        rows, cols = np.nonzero(~np.isnan(self.values))
        return rows, cols, self.values[rows, cols]


@dataclass
class Long:
    """The layout of a file with a line for each id and time. Each id has a series for each of `columns`, in turn.

    Attributes:
        ids: the cells of each in the columns `keys`.
        starts: the first sample of each.
    """

    keys: list[str]
    ids: list[list[str]]
    columns: list[str]
    starts: list[int]


@dataclass
class Series:
    """Evenly sampled series, one a row of `values`, with NaN in the gaps."""

    values: np.ndarray
    names: list[str]
    axis: TimeAxis | None = None
    # The samples that the file gave a time for, and those times, which may be a little off the grid.
    stamps: tuple[np.ndarray, np.ndarray] | None = None
    bounds: Bounds | None = None
    long: Long | None = None

    def times(self, first: int = 0) -> np.ndarray:
        """The time of each sample, when the values start at sample `first` of the axis."""
        samples = first + np.arange(self.values.shape[1])
        times = self.axis.times(samples) if self.axis else samples
        if self.stamps:
            known, stamps = self.stamps
            times = times.astype(np.result_type(times, stamps))
            times[known] = stamps
        return times

    def table_shape(self, more: int = 0) -> tuple[int, int]:
        """The most rows and columns of values that a table of the series has, with so many `more` samples."""
        ids = len(self.long.ids) if self.long else 1
        return ids * (self.values.shape[1] + more), len(self.values) // ids

    @staticmethod
    def default_names(count: int) -> list[str]:
        return ["value"] if count == 1 else [f"value{k + 1}" for k in range(count)]


def put_means(matrix: np.ndarray, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> None:
    """Put each observation in its place, and the mean where an entry was measured more than once."""
    counts = np.zeros(matrix.shape, np.int32)
    np.add.at(counts, (rows, cols), 1)
    matrix[rows, cols] = 0
    np.add.at(matrix, (rows, cols), values / counts[rows, cols])


def check_sides(path: Path, shape: tuple[int, ...], held: int) -> None:
    """Refuse a sparse matrix whose shape is out of all proportion to the `held` entries."""
    if max(shape) > length_limit(held):
        raise ValueError(
            f"{path} claims the shape {' x '.join(f'{side:,}' for side in shape)}, over the limit of "
            f"{length_limit(held):,} a side for {held:,} entries: correct its header"
        )


def check_cells(shape: tuple[int, ...], what: str, cure: str) -> None:
    if np.prod(shape, dtype=float) > MAX_CELLS:
        size = " x ".join(f"{side:,}" for side in shape)
        raise ValueError(f"{what} would have {size} cells, over the limit of {MAX_CELLS:,}: {cure}")
