"""A delimited text file as columns of numbers or labels, with line numbers for its errors."""

from __future__ import annotations

import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchlr.files.cells import MISSING, Kind, clean_label, decimal_shown, is_missing, keyword, kind_of, parse_number
from torchlr.files.codes import code_bytes, code_integers, code_strings
from torchlr.files.data import ReadOptions, check_cells, note
from torchlr.files.decoding import read_utf8
from torchlr.files.layout import Record, find_layout, records, too_many_cells

_TOP_LINES = 400
_TOP_BYTES = 2**22
_TOTALS = re.compile(r"(grand|sub)?(totals?|totale|sum|summe|gesamt|mean|average)")
_MISSING_SPELLINGS = sorted({case(word) for word in MISSING for case in (str, str.upper, str.title)} | {"NaN"})
# Before 3.1, pandas rounds the last digit of long numbers unless told not to.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)


def is_total(name: str) -> bool:
    return bool(_TOTALS.fullmatch(keyword(name)))


class Sheet:
    """The data rows of a file. Columns are numbered from 0, and `columns` lists those that are in use."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self.path, self.options = path, options
        data = read_utf8(path, options.encoding)
        if options.sep in (None, "::") and re.match(rb"(\w+::){2,}[\d.]+\n", data):
            data = data.replace(b"::", b"\t")  # the MovieLens separator
        stream = io.BytesIO(data)
        top = list(islice(stream, options.skip + 8))
        while len(top) < options.skip + _TOP_LINES and stream.tell() < _TOP_BYTES and (line := stream.readline()):
            top.append(line)
        self._layout = layout = find_layout([line.decode() for line in top], path, options)
        self._data, self._start = data, sum(map(len, top[: layout.first_line - 1]))
        self.names = layout.names
        self._kinds = [self._sampled_kind(j) for j in range(layout.width)]
        self._footer = self._find_footer()
        self._text_types = {j: self._text_type(j) for j, kind in enumerate(self._kinds) if kind != "number"}
        self._frame = self._parse(range(layout.width), self._text_types)
        self._text: dict[int, tuple[np.ndarray, list[str]]] = {}
        self._labels: dict[int, tuple[np.ndarray, list[str]]] = {}
        self._keep: np.ndarray | slice = slice(None)
        self.columns = [j for j in range(layout.width) if self._in_use(j)]
        if not self.columns:
            raise ValueError(f"{path} holds no data")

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
        return f"{self.path}, line {next(islice(self._records(), index, None)).line}"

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
            rows = islice(self._records(), len(empty))
            if line := next((row.line for row in rows if not row.filled), None):
                note(f"{self.path}, line {line}: an empty row is read as missing values (--empty-rows skip)")

    def check_short_rows(self) -> None:
        """Report a row that stops early, since its values may sit under the wrong columns."""
        last = self.columns[-1]
        if not self._blank(last).any():
            return
        for row in islice(self._records(), len(self._frame)):
            if row.filled and len(row.cells) <= last:
                problem = f"{self.path}, line {row.line}: {len(row.cells)} cells where other lines have {last + 1}"
                if self._layout.sep == " ":
                    raise ValueError(f"{problem}. Spaces cannot show which is missing: write NaN in its place")
                return note(f"{problem}, so the rest are read as missing")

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
            decimal = self._layout.decimal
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

    def _sampled_kind(self, j: int) -> Kind:
        """What column j mostly holds. A column with nothing in the sample is taken for numbers."""
        cells = (row.cells[j] for row in self._layout.sample if j < len(row.cells))
        kinds = (kind for cell in cells if (kind := kind_of(cell, self.options.missing)) != "missing")
        counts: Counter[Kind] = Counter(islice(kinds, 25))
        order: tuple[Kind, ...] = ("number", "date", "word")
        return max(order, key=counts.__getitem__)

    def _text_type(self, j: int) -> str:
        """Short labels are parsed as fixed-width bytes, several times faster than as Python strings."""
        longest = max(len(row.cells[j].encode()) if j < len(row.cells) else 0 for row in self._layout.sample)
        return f"S{(longest + 11) // 8 * 8}" if longest <= 28 else "object"

    def _records(self) -> Iterator[Record]:
        """The rows that pandas sees, with their line numbers. Slow: for messages only."""
        stream = io.BytesIO(self._data)
        stream.seek(self._start)
        for row in records(map(bytes.decode, stream), self._layout.sep, self._layout.first_line):
            if row.filled or len(row.cells) > 1 or self._layout.width == 1:
                yield row

    def _find_footer(self) -> int:
        """Where the data end: before closing blank lines, totals and footnotes."""
        data, end = self._data, len(self._data)
        while end > self._start:
            begin = max(data.rfind(b"\n", self._start, end - 1) + 1, self._start)
            text = data[begin:end].decode()
            cells = [cell for row in records([text], self._layout.sep) for cell in row.cells]
            words = [cell for cell in cells if cell]
            if words and not text.startswith(("```", "# ", "\x1a")):
                lone = len(words) == 1 and kind_of(words[0]) == "word" and self._layout.width > 1
                above = data[data.rfind(b"\n", 0, max(begin - 1, 0)) + 1 : begin]
                apart = len(cells) == 1 or not above.strip(b",;\t \n") or self._kinds[0] != "word"
                total = any(is_total(cell) for cell in (words[0], words[-1])) and not self._recurs(words[0], begin)
                if not (total or (lone and apart)) or text.count('"') % 2:
                    break
                line = data.count(b"\n", 0, begin) + 1
                note(f"{self.path}, line {line}: skipped as {'totals' if total else 'a footnote'}")
            elif text.strip() == '""':
                break  # how pandas writes a gap in a single column
            end = begin
        if end <= self._start:
            raise ValueError(f"{self.path} has a header but no data")
        return end

    def _recurs(self, label: str, end: int) -> bool:
        return self._data.find(f"\n{label}{self._layout.sep}".encode(), self._start, end) >= 0

    def _parse(self, columns: Sequence[int], text_types: dict[int, str]) -> pd.DataFrame:
        layout = self._layout
        missing = [*_MISSING_SPELLINGS, *(word for word in self.options.missing if kind_of(word) == "word")]
        stream = io.BytesIO(self._data[: self._footer] if self._footer < len(self._data) else self._data)
        stream.seek(self._start)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                warnings.simplefilter("error", pd.errors.ParserWarning)  # cells would be dropped
                return pd.read_csv(
                    stream,
                    sep=r"\s+" if layout.sep == " " else layout.sep,
                    decimal=layout.decimal,
                    header=None,
                    names=range(layout.width),
                    usecols=columns if len(columns) < layout.width else None,
                    index_col=False,
                    dtype=text_types,
                    keep_default_na=False,
                    na_values={j: missing for j in columns if j not in text_types},
                    # It slows the parser, and matters only before a quotation mark.
                    skipinitialspace=b'"' in self._data and b' "' in self._data,
                    skip_blank_lines=layout.width > 1,
                    **_EXACT,
                )
        except (pd.errors.ParserError, pd.errors.ParserWarning) as error:
            row = None
            for row in self._records():
                if len(row.cells) > layout.width:
                    raise too_many_cells(self.path, row, layout.width) from None
            line = row.line if row else layout.first_line
            raise ValueError(f"{self.path}, line {line}: is a quotation mark left open? ({error})") from None

    def _read_as_text(self, columns: Sequence[int]) -> None:
        again = []
        for j in (j for j in columns if j not in self._text):
            dtype = self._text_types.get(j)
            encode = code_strings if dtype == "object" else code_bytes
            if dtype and (found := encode(np.asarray(self._frame[j], dtype))):
                self._text[j] = found
            else:
                again.append(j)
        if again:
            frame = self._parse(again, dict.fromkeys(again, "object"))
            self._text |= {j: code_strings(frame[j].to_numpy()) for j in again}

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

    def _in_use(self, j: int) -> bool:
        """False for the empty column that a separator at the end of each line makes."""
        if self.name(j) or not self._blank(j).all():
            return True
        return not self.names and any(row.filled > j for row in self._layout.sample)

    @cached_property
    def _has_padded_numbers(self) -> bool:
        """Whether some cell is written like 007, which as an integer would lose its label."""
        text = np.frombuffer(self._data, np.uint8)
        if self._data.startswith(b"0") and self._data[1:2].isdigit():
            return True
        for start in range(max(self._start - 1, 0), len(text), 2**18):
            chunk = text[start : start + 2**18 + 2]
            digit = chunk - ord("0") < 10
            leads = (chunk[1:-1] == ord("0")) & digit[2:] & ~digit[:-2]
            before = chunk[:-2]
            leads &= before != ord(self._layout.decimal)
            if leads.any() and np.isin(before[leads], list(b'\n "' + self._layout.sep.encode())).any():
                return True
        return False

    def _find_decimal(self, columns: Sequence[int]) -> str:
        """The decimal mark that the cells prove, or else the one that the separator implies."""
        doubtful = None
        for j in columns:
            codes, cells = self._cells(j)
            for code, cell in enumerate(cells):
                shown = decimal_shown(cell)
                if shown in (".", ","):
                    return shown
                if shown and self._layout.decimal not in cell:
                    doubtful = doubtful or (j, codes, code, cell)
        if doubtful:
            j, codes, code, cell = doubtful
            raise ValueError(
                f"{self.where(int(np.argmax(codes == code)))}, {self.title(j)}: {cell!r} may have a decimal "
                "mark or a thousands mark. Name the decimal mark with --decimal . or --decimal ,"
            )
        return self._layout.decimal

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
