"""A file's table as columns of numbers or labels, with the place of each row for its errors."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchlr.files.cells import Kind, clean_label, decimal_shown, is_missing, parse_number
from torchlr.files.codes import code_integers
from torchlr.files.data import ReadOptions, check_cells
from torchlr.labelled.triplets import keyword

_TOTALS = re.compile(r"(grand|sub)?(totals?|totale|sum|summe|gesamt|mean|average)")


def is_total(name: str) -> bool:
    return bool(_TOTALS.fullmatch(keyword(name)))


class Sheet(ABC):
    """The data rows of a file. Columns are numbered from 0, and `columns` lists those that are in use."""

    names: list[str] | None
    columns: list[int]
    _kinds: list[Kind]

    def __init__(self, path: str, options: ReadOptions, frame: pd.DataFrame, decimal: str) -> None:
        """The columns of `frame` that hold only plain numbers are int64 or float64."""
        self.path, self.options, self._frame, self._decimal = path, options, frame, decimal
        self._text: dict[int, tuple[np.ndarray, list[str]]] = {}
        self._labels: dict[int, tuple[np.ndarray, list[str]]] = {}
        self._keep: np.ndarray | slice = slice(None)

    @abstractmethod
    def _place(self, index: int) -> str:
        """Where the file has this row of the frame."""

    @abstractmethod
    def _read_as_text(self, columns: Sequence[int]) -> None:
        """Put these columns in `_text`, each as codes into its distinct cells."""

    def _note_empty_row(self) -> None:  # noqa: B027
        """Point out an empty row that may be a mere blank line."""

    def check_short_rows(self) -> None:  # noqa: B027
        """Report a row that stops early, in a format where one can."""

    @property
    def _has_padded_numbers(self) -> bool:
        return False

    def __len__(self) -> int:
        return len(self._frame) if isinstance(self._keep, slice) else len(self._keep)

    def name(self, j: int) -> str:
        return self.names[j] if self.names else ""

    def title(self, j: int) -> str:
        return f"column {self.name(j)!r}" if self.name(j) else f"column {j + 1}"

    def find(self, wanted: str, flag: str) -> int:
        """The column with this name, or else with this number, counting from 1."""
        for fold in (str, str.casefold):
            for j in self.columns:
                if fold(self.name(j)) == fold(clean_label(wanted)):
                    return j
        if wanted.isdecimal() and int(wanted) - 1 in self.columns:
            return int(wanted) - 1
        known = ", ".join(self.name(j) or str(j + 1) for j in self.columns[:20])
        raise ValueError(f"{flag} {wanted}: {self.path} has no such column, only {known}")

    def kind(self, j: int) -> Kind:
        return self._kinds[j]

    def where(self, row: int) -> str:
        """The file and line of a data row."""
        index = row if isinstance(self._keep, slice) else self._keep[row]
        return f"{self.path}, {self._place(index)}"

    @property
    def empty_rows(self) -> np.ndarray:
        empty = np.ones(len(self._frame), bool)
        for j in self.columns:
            if empty.any():
                empty &= self._blank(j)
        return empty[self._keep]

    def drop_empty_rows(self, identified: bool) -> None:
        """Drop rows with no cells, unless rows are not `identified` by a label, when they stand for gaps."""
        empty = self.empty_rows
        if not empty.any():
            return
        if empty.all():
            raise ValueError(f"{self.path} holds no values: every one is missing")
        if identified or self.options.empty_rows == "skip":
            self._keep = np.flatnonzero(~empty)
            self._labels.clear()
        elif self.options.empty_rows is None:
            self._note_empty_row()

    def labels(self, j: int) -> tuple[np.ndarray, list[str]]:
        """Column j as codes into its distinct labels, in order of appearance or, if whole, of size."""
        if j not in self._labels:
            self._labels[j] = self._encode(j)
        return self._labels[j]

    def _encode(self, j: int) -> tuple[np.ndarray, list[str]]:
        column = self._frame[j].to_numpy()[self._keep] if self._frame[j].dtype.kind == "i" else None
        if column is not None and not self._has_padded_numbers:
            codes, numbers = code_integers(column)
            return codes, list(map(str, numbers.tolist()))
        codes, cells = self._cells(j)
        names = [clean_label(cell) for cell in cells]
        if all(re.fullmatch(r"-?\d{1,18}(\.0+)?", name, re.ASCII) for name in names):
            names = [name.partition(".")[0] for name in names]
            distinct = sorted(dict.fromkeys(names), key=int)
        else:
            distinct = list(dict.fromkeys(names))
        position = {name: i for i, name in enumerate(distinct)}
        return np.array([position[name] for name in names], np.int32)[codes], distinct

    def cells(self, j: int) -> list[str]:
        codes, labels = self.labels(j)
        return np.array(labels, object)[codes].tolist()

    def plain_numbers(self, j: int) -> np.ndarray | None:
        """Column j, if it holds nothing but plainly written numbers and holes."""
        return self._frame[j].to_numpy()[self._keep] if self._frame[j].dtype.kind in "iuf" else None

    def numbers(self, columns: Sequence[int], holes: bool = True) -> np.ndarray:
        """These columns as an array, one a column, with NaN for missing values."""
        check_cells((len(self), len(columns)), str(self.path), "give the values as triplets")
        if all(self._frame[j].dtype.kind in "iuf" for j in columns):
            decimal = self._decimal
            values = self._frame[list(columns)].to_numpy(np.float64, copy=True)[self._keep]
        else:
            self._read_as_text(columns)
            decimal = self.options.decimal or self._find_decimal(columns)
            values = np.stack([self._spelled_numbers(j, decimal) for j in columns], axis=1)
        for word in self.options.missing if holes else ():
            if (marker := parse_number(word, "." if "," not in word else decimal)) is not None:
                values[values == marker] = np.nan
        if np.isinf(values).any():
            row, k = np.argwhere(np.isinf(values))[0]
            raise ValueError(
                f"{self.where(row)}, {self.title(columns[k])}: the value is infinite. "
                "Correct it, or pass --missing inf to treat it as missing"
            )
        return values

    def _cells(self, j: int) -> tuple[np.ndarray, list[str]]:
        """Column j as codes into its distinct cells, exactly as written."""
        self._read_as_text([j])
        codes, cells = self._text[j]
        if isinstance(self._keep, slice):
            return codes, cells
        codes, used = pd.factorize(codes[self._keep])
        return codes, [cells[i] for i in used]

    def _blank(self, j: int) -> np.ndarray:
        column = self._frame[j]
        if column.dtype.kind in "iuf":
            return column.isna().to_numpy()
        self._read_as_text([j])
        codes, cells = self._text[j]
        return np.array([not cell.strip() for cell in cells])[codes]

    def _find_decimal(self, columns: Sequence[int]) -> str:
        """The decimal mark that the cells prove, or else the one that the separator implies."""
        doubtful = None
        for j in columns:
            codes, cells = self._cells(j)
            for code, cell in enumerate(cells):
                shown = decimal_shown(cell)
                if shown in (".", ","):
                    return shown
                if shown and self._decimal not in cell:
                    doubtful = doubtful or (j, codes, code, cell)
        if doubtful:
            j, codes, code, cell = doubtful
            raise ValueError(
                f"{self.where(int(np.argmax(codes == code)))}, {self.title(j)}: {cell!r} may have a decimal "
                "mark or a thousands mark. Name the decimal mark with --decimal . or --decimal ,"
            )
        return self._decimal

    def _spelled_numbers(self, j: int, decimal: str) -> np.ndarray:
        codes, cells = self._cells(j)
        numbers = [np.nan if is_missing(c, self.options.missing) else parse_number(c, decimal) for c in cells]
        if None in numbers:
            code = numbers.index(None)
            cell = cells[code].strip()
            cure = f"Correct it, or pass --missing {cell!r} to treat it as missing"
            if decimal_shown(cell):
                cure = f"The decimal mark is {decimal!r} elsewhere: correct it, or pass --decimal"
            where = self.where(int(np.argmax(codes == code)))
            raise ValueError(f"{where}, {self.title(j)}: {cell!r} is not a number. {cure}")
        return np.array(numbers)[codes]
