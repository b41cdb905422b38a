"""Delimited text as a sheet: pandas parses the lines between the header and the footer."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from torchlr.files.cells import MISSING, kind_of, usual_kind
from torchlr.files.codes import code_bytes, code_strings
from torchlr.files.data import ReadOptions, note
from torchlr.files.layout import Record, find_layout, records, too_many_cells
from torchlr.files.sheet import Sheet, is_total

_TOP_LINES = 400
_TOP_BYTES = 2**22
_MISSING_SPELLINGS = sorted({case(word) for word in MISSING for case in (str, str.upper, str.title)} | {"NaN"})
# Before 3.1, pandas rounds the last digit of long numbers unless told not to.
_EXACT: dict[str, Any] = (
    {"float_precision": "round_trip"} if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1) else {}
)


def _has_double_colons(data: bytes) -> bool:
    """Whether most lines at the top have their cells parted by ::, as in the MovieLens files."""
    lines = [line for line in data[: 2**14].split(b"\n") if line.strip()]
    return 2 * sum(bool(re.match(rb'([^:,;\t]+::|"[^"]*"::){2}', line)) for line in lines) > len(lines)


class DelimitedSheet(Sheet):
    """The rows of `data`, which is UTF-8 with plain line ends, from the file `path`."""

    def __init__(self, path: str, data: bytes, options: ReadOptions) -> None:
        self.path, self.options = path, options
        if options.sep == "::" or (options.sep is None and _has_double_colons(data)):
            data, options = data.replace(b"::", b"\t"), replace(options, sep="\t")
        stream = io.BytesIO(data)
        top = list(islice(stream, options.skip + 8))
        while len(top) < options.skip + _TOP_LINES and stream.tell() < _TOP_BYTES and (line := stream.readline()):
            top.append(line)
        self._layout = layout = find_layout([line.decode() for line in top], path, options)
        self._data, self._start = data, sum(map(len, top[: layout.first_line - 1]))
        self.names = layout.names
        self._kinds = [
            usual_kind((row.cells[j] for row in layout.sample if j < len(row.cells)), options.missing)
            for j in range(layout.width)
        ]
        self._footer = self._find_footer()
        self._text_types = {j: self._text_type(j) for j, kind in enumerate(self._kinds) if kind != "number"}
        super().__init__(path, options, self._parse(range(layout.width), self._text_types), layout.decimal)
        self.columns = [j for j in range(layout.width) if self._in_use(j)]
        if not self.columns:
            raise ValueError(f"{path} holds no data")

    def _place(self, index: int) -> str:
        row = next(islice(self._records(), index, None), None)
        return f"line {row.line}" if row else "the last line"

    def _note_empty_row(self) -> None:
        rows = islice(self._records(), len(self._frame))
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
