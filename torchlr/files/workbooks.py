"""Excel workbooks. A sheet is read as the text that it would be saved as, so that one set of rules finds its table."""

from __future__ import annotations

import datetime
import re
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from torchlr.core import storage
from torchlr.core.extras import require
from torchlr.files.cells import Typed, decimal_shown, kind_of
from torchlr.files.data import ReadOptions, check_cells, note

MAX_ROWS, MAX_COLUMNS = 2**20, 2**14
# A sheet with under this share of the fullest sheet's numbers is a cover or a summary.
_DATA_SHARE = 0.25
# A sheet may span this many cells for free, and beyond it only in proportion to the cells that it fills.
_FREE_CELLS, _SPAN_PER_CELL = 5_000_000, 1_000
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d+):[A-Z]{1,3}(\d+)"')
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]")

Cells = dict[tuple[int, int], Any]
"""The values of the filled cells, by row and column, counted from 1."""


def read_workbook(path: Path, name: str | None, options: ReadOptions) -> tuple[str, bytes, ReadOptions]:
    """The name of the sheet that was read, its cells as text with a line for each row, and how to parse that text."""
    require("openpyxl", "reading workbooks")
    with storage.open_archive(path, "an .xlsx workbook without a password"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of styles, drawings and extensions, none of which is used
        titles, sheets, formulas = _read_sheets(path, name)
    if not sheets:
        problem = f"has no sheet {name!r}, only" if name else "has only hidden sheets:"
        raise ValueError(f"{path} {problem} {', '.join(titles)}. Choose one as {path}:NAME")
    counts = {title: sum(map(_is_number, cells.values())) for title, cells in sheets.items()}
    title = next(title for title, count in counts.items() if count >= _DATA_SHARE * max(counts.values()))
    if others := [other for other in sheets if other != title and sheets[other]]:
        note(f"{path}: read the sheet {title!r}, and not {', '.join(map(repr, others))} ({path}:NAME chooses)")
    source, cells = f"{path}:{title}", sheets[title]
    if formulas[title] and not any(cells.get(place) for place in formulas[title]):
        note(f"{source}: its formulas seem never to have been calculated. Open it in a spreadsheet and save it")
    cells = formulas[title] | cells  # a formula with no result is text, not a hole
    decimal = options.decimal or _decimal_of_text(source, cells)
    return source, _as_text(source, cells, decimal).encode(), replace(options, sep="\t", decimal=decimal)


def _read_sheets(path: Path, name: str | None) -> tuple[list[str], dict[str, Cells], dict[str, Cells]]:
    """Every sheet's title, and the values and the formulas of the sheet `name`, or else of the visible ones."""
    from openpyxl import load_workbook

    with path.open("rb") as stream, closing(load_workbook(stream, read_only=True, keep_links=False)) as book:
        titles = [sheet.title for sheet in book.worksheets]
        if name is None:
            wanted = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
        else:
            wanted = [title for title in titles if title.casefold() == name.casefold()]
            wanted = wanted or [title for number, title in enumerate(titles, 1) if str(number) == name]
        sheets: dict[str, Cells] = {title: {} for title in wanted}
        formulas: dict[str, Cells] = {title: {} for title in wanted}
        for title in wanted:
            for cell in _filled(book[title]):
                (formulas if cell.data_type == "f" else sheets)[title][cell.row, cell.column] = _value(cell)
        if any(formulas.values()):
            # openpyxl gives either the formulas or their last results, so a sheet with formulas is read twice.
            results = load_workbook(stream, read_only=True, keep_links=False, data_only=True)
            for title in filter(formulas.get, wanted):
                sheets[title] = {(cell.row, cell.column): _value(cell) for cell in _filled(results[title])}
        for title in wanted:
            _spread_merged_labels(book[title], sheets[title])
    return titles, sheets, formulas


def _filled(sheet: Any) -> Iterator[Any]:
    sheet.reset_dimensions()  # the stated ones are often wrong
    for number, row in enumerate(sheet.iter_rows()):
        if number >= MAX_ROWS:
            raise ValueError(f"a sheet has over {MAX_ROWS:,} rows")
        # A formula whose result is empty text has the type "str" and no value.
        yield from (cell for cell in row if cell.value is not None or cell.data_type == "str")


def _value(cell: Any) -> Any:
    value = cell.value
    if cell.data_type == "f":
        return value if isinstance(value, str) else "=FORMULA"
    if isinstance(value, str):
        text = re.sub("_x(00[01][0-9A-F])_", lambda code: chr(int(code[1], 16)), value)
        return re.sub("[\x00-\x1f]+", " ", text).strip()  # wrapped text stays on its row's line
    if type(value) is int and cell.has_style and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))  # a code that is shown with leading zeros
    return "" if value is None else value


def _spread_merged_labels(sheet: Any, cells: Cells) -> None:
    """A label merged down several rows names each of them."""
    from openpyxl.utils import column_index_from_string

    with sheet._get_source() as source:  # a streamed sheet does not list its merged cells
        merged = _MERGED.findall(source.read())
    starts = {(int(top), column_index_from_string(letters.decode())): int(bottom) for letters, top, bottom in merged}
    first_columns = dict(reversed(cells))
    for (top, column), bottom in starts.items():
        # A number is a label only at the start of its row. A merged measurement was still made only once.
        if (top, column) in cells and (column == first_columns[top] or not _is_number(cells[top, column])):
            row = top + 1
            while row <= bottom and row in first_columns and (row, column) not in cells:
                cells[row, column] = cells[top, column]
                row += 1


def _is_number(value: Any) -> bool:
    return kind_of(value) == "number" if isinstance(value, str) else type(value) in (int, float)


def _decimal_of_text(source: str, cells: Cells) -> str:
    """The decimal mark of the numbers that were typed as text. True numbers have none to go by."""
    texts = {place: value for place, value in cells.items() if isinstance(value, str) and "," in value}
    marks = {decimal_shown(text): place for place, text in reversed(texts.items())}
    if "?" in marks and not {".", ","} & marks.keys():
        raise ValueError(
            f"{source}, line {marks['?'][0]}: the text {texts[marks['?']]!r} may have a decimal mark or a thousands "
            "mark. Name the decimal mark with --decimal . or --decimal ,"
        )
    return "," if "," in marks and "." not in marks else "."


def _as_text(source: str, cells: Cells, decimal: str) -> str:
    rows: dict[int, dict[int, str]] = {}
    for (row, column), value in cells.items():
        if value != "":
            rows.setdefault(row, {})[column] = _spelled(value, decimal)
    if not rows:
        raise ValueError(f"{source} is empty")
    # A title or a footnote may stand to the left of the table.
    table = [row for row in rows.values() if len(row) > 1 or kind_of(*row.values()) != "word"] or list(rows.values())
    first, last = min(map(min, table)), max(map(max, table))
    check_cells((max(rows), last - first + 1), source, "delete the cells that lie far from the table")
    if max(rows) * (last - first + 1) > max(_FREE_CELLS, _SPAN_PER_CELL * len(cells)):
        raise ValueError(f"{source} runs to row {max(rows):,} and column {last:,}: delete the cells far from the table")
    lines = [""] * max(rows)
    for number, texts in rows.items():
        placed = {min(max(column, first), last): text for column, text in texts.items()}
        lines[number - 1] = "\t".join(_quoted(placed.get(column, "")) for column in range(first, last + 1))
    blank = "\t" * (last - first)
    return "\n" * (min(rows) - 1) + "".join(f"{line or blank}\n" for line in lines[min(rows) - 1 :])


def _spelled(value: Any, decimal: str) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):
        return repr(value).removesuffix(".0").replace(".", decimal)
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else str(value)


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def check_fits(shape: tuple[int, int], what: str) -> None:
    """Refuse a table that, with its header and labels, is larger than a sheet."""
    if shape[0] >= MAX_ROWS or shape[1] >= MAX_COLUMNS:
        raise ValueError(
            f"{what}: {shape[0]:,} x {shape[1]:,} values and their labels do not fit on a sheet of {MAX_ROWS:,} x "
            f"{MAX_COLUMNS:,} cells: write .parquet or .csv"
        )


def write_workbook(stream: IO[bytes], rows: Iterable[Sequence[Any]]) -> None:
    """Write one sheet. Every `str` is stored as text, whatever it starts with."""
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet("torchlr")
    sheet.column_dimensions["A"].width = 20  # a date that is wider than its column shows as ####

    def cell(value: Any) -> Any:
        if isinstance(value, Typed):
            # A sheet has no time zones, and no dates before 1900.
            dated = isinstance(value.value, datetime.date)
            value = str(value) if dated and (value.endswith("Z") or value.value.year <= 1900) else value.value
        if isinstance(value, datetime.date):
            return value
        if value != value or value == "":
            return None
        number = isinstance(value, int | float) and abs(value) != float("inf")
        # Numbers go in as their digits, of which openpyxl would keep only sixteen.
        made = openpyxl.cell.WriteOnlyCell(sheet, _NOT_XML.sub(lambda char: f"_x{ord(char[0]):04X}_", str(value)))
        made.data_type = "n" if number else "s"
        if not number:
            made.quotePrefix = True  # it stays text when someone edits it
        return made

    for row in rows:
        sheet.append(list(map(cell, row)))
    book.save(stream)
