"""Columns of categories, text or booleans as columns of 0 and 1 that a fit can take, and back."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from torchlr.core.status import warn
from torchlr.labelled.containers import Container, Dimension, library_of, unpack
from torchlr.labelled.labels import plain_labels
from torchlr.labelled.triplets import with_columns

_MOST_LEVELS = 40  # each costs a column of the fit, and rarer ones are seldom the likeliest
_FEWEST_NAMES = 10  # fewer distinct cells than this are categories if any of them repeats


@dataclass(frozen=True)
class Categories:
    """The `levels` of a column. All but the first have a column of the fit, as do the `rest` together, if any.

    A column for the first too would make the columns sum to one exactly, which the fit would take for a lack of noise.
    Cells are given as a sequence, with None in the holes.
    """

    levels: list[Any]
    rest: bool = False

    @classmethod
    def of(cls, cells: Sequence[Any]) -> Categories:
        """Cells that mostly differ are names and not categories, and have no levels."""
        counts = Counter(_plain(cells))
        counts.pop(None, None)
        if counts and all(isinstance(level, bool) for level in counts):
            return cls([False, True])
        if len(counts) > max(counts.total() / 2, min(counts.total() - 1, _FEWEST_NAMES), 1):
            return cls([])
        return cls([level for level, _ in counts.most_common(_MOST_LEVELS)], rest=len(counts) > _MOST_LEVELS)

    @property
    def width(self) -> int:
        return max(len(self.levels) - 1, 0) + self.rest

    def labels(self, name: Any) -> list[Any]:
        """Those of the fit's columns."""
        if self.levels and isinstance(self.levels[0], bool):
            return [name]
        return [f"{name}={level}" for level in [*self.levels[1:], *["(other)"] * self.rest]]

    def encoded(self, cells: Sequence[Any]) -> np.ndarray:
        """(cells, width). A category that the fit has not seen says nothing, like a hole."""
        codes = {level: code for code, level in enumerate(self.levels)} | {None: -1}
        found = np.array([codes.get(cell, len(self.levels) if self.rest else -1) for cell in _plain(cells)], int)
        return np.where(found[:, None] < 0, np.nan, found[:, None] == 1 + np.arange(self.width))

    def filled(self, cells: Sequence[Any], values: np.ndarray) -> list[Any]:
        """The cells, with the likeliest level in each hole, by the `values` (cells, width) of the fit."""
        if not self.levels:
            return list(cells)
        best = np.c_[1 - values.real.sum(1), values.real][:, : len(self.levels)].argmax(1)
        return [self.levels[code] if cell is None else cell for cell, code in zip(cells, best, strict=True)]


def _plain(cells: Sequence[Any]) -> list[Any]:
    """As JSON can hold them."""
    return [
        bool(cell) if isinstance(cell, bool | np.bool_) else None if cell is None else plain_labels([cell])[0]
        for cell in cells
    ]


def cells_of(column: Any) -> list[Any]:
    """Those of a pandas or Polars column."""
    if library_of(column) == "polars":
        return list(column.to_list())
    return [None if hole else cell for cell, hole in zip(column.tolist(), column.isna(), strict=True)]


def has_categories(column: Any) -> bool:
    """Whether a pandas or Polars column holds categories, text or booleans."""
    kind = str(column.dtype).casefold()
    if kind == "object":
        cells = column.dropna().tolist()
        return any(isinstance(cell, str) for cell in cells) or {*map(type, cells)} in ({bool}, {np.bool_})
    return kind.startswith(("bool", "categor", "enum", "str", "large_string", "dictionary"))


def with_cells(column: Any, cells: list[Any], dtype: Any = None) -> Any:
    """A column like this one with other cells: in `dtype`, or in its own if that can hold them."""
    if library_of(column) == "polars":
        import polars as pl

        new = pl.Series(column.name, cells)
        return new if dtype or column.dtype == pl.Null else new.cast(column.dtype)
    import pandas as pd

    if dtype:
        return pd.Series(cells, column.index, dtype, column.name)
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        own = dict(zip(_plain(dtype.categories), dtype.categories, strict=True))
        cells = [own.get(plain, cell) for plain, cell in zip(_plain(cells), cells, strict=True)]
        known = [*dtype.categories, *filter(lambda cell: cell is not None, cells)]
        dtype = pd.CategoricalDtype(list(dict.fromkeys(known)), dtype.ordered) if {*known} - {*own.values()} else dtype
    elif not has_categories(column) and column.isna().all():
        dtype = object
    return pd.Series(cells, column.index, dtype, column.name)


def find_categories(frame: Any) -> dict[str, Any]:
    """For a fit's metadata: the `Categories` of each column that has them, by its name as text."""
    kinds = zip(frame.columns, frame.dtypes, strict=True) if hasattr(frame, "columns") else ()
    names = [name for name, dtype in kinds if getattr(dtype, "kind", "O") not in "iufc"]
    columns = [frame[name] for name in names if len(frame[name].shape) == 1]
    found = {str(column.name): Categories.of(cells_of(column)) for column in columns if has_categories(column)}
    warn_of_names([name for name, categories in found.items() if not categories.levels])
    return {name: asdict(categories) for name, categories in found.items()}


def warn_of_names(columns: list[Any]) -> None:
    """Say that these columns have no levels."""
    if columns:
        warn(
            f"The columns {columns} hold text that seldom repeats, so they are left out of the fit and their holes "
            "stay. Make names the index of a pandas frame, and parse numbers and dates first."
        )


def unpack_mixed(data: Any, categories: Mapping[str, Any], name: str, fills_categories: bool = True) -> Container:
    """Open a container, with columns of 0 and 1 in place of those that have `categories`."""
    names = list(getattr(data, "columns", ()))
    coded = {key: Categories(**categories[str(key)]) for key in names if str(key) in categories}
    if not coded:
        return unpack(data, name)
    is_polars, cells = library_of(data) == "polars", {key: cells_of(data[key]) for key in coded}
    numbers = unpack(data.drop(list(coded)) if is_polars else data.drop(columns=list(coded)), name)
    rows, columns = numbers.dimensions
    numeric = list(range(columns.size) if columns.index is None else columns.index)
    blocks = {key: numbers.values[:, k : k + 1] for k, key in enumerate(numeric)}
    blocks |= {key: coded[key].encoded(cells[key]) for key in coded}
    keys = [key for key in names if key in blocks]
    source = np.repeat(np.arange(len(keys)), [blocks[key].shape[1] for key in keys])
    labels = [label for key in keys for label in (coded[key].labels(key) if key in coded else [key])]

    def filled(new: np.ndarray) -> Any:
        frame = numbers.filled(new[:, np.isin(source, [keys.index(key) for key in numeric])])
        parts = {key: frame[key] for key in numeric}
        for key in coded if fills_categories else ():
            parts[key] = with_cells(data[key], coded[key].filled(cells[key], new[:, source == keys.index(key)]))
        return with_columns(data, parts)

    dimensions = replace(rows, size=len(data)), Dimension(columns.name, len(labels), np.fromiter(labels, object))
    given = Dimension(columns.name, len(keys), np.fromiter(keys, object))
    return Container(np.concatenate([blocks[key] for key in keys], 1), dimensions, filled, sources=(given, source))
