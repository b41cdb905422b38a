"""Find the separator, the header and the first data line from the top of a delimited file."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import accumulate, pairwise, takewhile
from typing import NamedTuple

from torchlr.files.cells import Kind, clean_label, decimal_shown, is_missing, kind_of, parse_number
from torchlr.files.data import ReadOptions, note

SEPARATORS = ("\t", ";", ",", "|", " ")
_COMMENT = re.compile(r"#+(\s|$)|%|```|//")
_UNIT = re.compile(r"[(\[].*[)\]]|-|units?|%|°.|ppm|ppb|[mkcµn]?(m|g|s|v|a|w|hz|pa)(/[sh])?", re.IGNORECASE)
# Enough columns to tell a header from data, however wide the table.
_PROBED = 60


class Record(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> int:
        """The number of cells up to the last that holds anything."""
        return next((j + 1 for j in reversed(range(len(self.cells))) if self.cells[j]), 0)


@dataclass
class Layout:
    sep: str
    decimal: str
    width: int
    names: list[str] | None
    first_line: int
    sample: list[Record]


def records(lines: Iterable[str], sep: str, first_line: int = 1) -> Iterator[Record]:
    """Split lines into trimmed cells. A quoted cell may span lines; a space stands for any run of blanks."""
    if sep == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            yield Record(line, [cell.strip() for cell in cells])
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(f"line {line}: {error}; is a quotation mark left open?") from None


def find_layout(lines: list[str], path: str, options: ReadOptions) -> Layout:
    """Work out the layout from `lines`, the top of the file."""
    skip, sep = options.skip, options.sep
    if skip < len(lines) and (declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', lines[skip], re.IGNORECASE)):
        skip, sep = skip + 1, sep or declared[1]
    sep = sep or _find_separator(lines[skip:], path, options)
    rows = list(records(lines[skip:], sep, skip + 1))
    body = _lower_half([row for row in rows if row.filled and not _COMMENT.match(row.cells[0])])
    if not body:
        raise ValueError(f"{path} is empty")
    width = _usual_width(body)
    kinds = [_column_kind(body, j, options) for j in range(min(width, _PROBED))]
    header, start = _find_header(rows, kinds, width, path, options)
    sample = [row for row in rows[start:] if row.cells]
    if not sample:
        raise ValueError(f"{path} has a header but no data")
    named_by = [header.line] if header else []
    if options.header is None and (stacked := _stacked_header(rows[:start], kinds, width)):
        header, named_by = stacked
    skipped = [row.line for row in rows[:start] if row.filled and row.line not in named_by]
    if skipped:
        span = f"line {skipped[0]}" if len(skipped) == 1 else f"lines {skipped[0]} to {skipped[-1]}"
        note(f"{path}, {span}: skipped as a title, comments or units (--skip and --header settle it)")
    names = None
    if header:
        names = [clean_label(cell) for cell in header.cells]
        if len(names) == width - 1 and any(row.filled == width for row in body):
            names.insert(0, "")  # R leaves out the corner cell
        width = max(width, header.filled)
    for row in sample:
        if row.filled > (len(names) if names else width):
            raise too_many_cells(path, row, len(names) if names else width)
    width = max(width, *(len(row.cells) for row in sample))
    if names:
        names = (names + [""] * width)[:width]
    shown = {decimal_shown(cell) for row in sample for cell in row.cells[:_PROBED]} & {".", ","}
    comma = shown == {","} or (sep == ";" and shown != {"."})
    decimal = options.decimal or ("," if comma else ".")
    return Layout(sep, decimal, width, names, rows[start].line, sample)


def too_many_cells(path: str, row: Record, width: int) -> ValueError:
    return ValueError(
        f"{path}, line {row.line}: {len(row.cells)} cells where other lines have {width}. Put quotes round "
        "a cell that holds the separator, or name the separator with --sep"
    )


def _lower_half(rows: list) -> list:
    """The rows least likely to be titles."""
    return rows[len(rows) // 2 :]


def _usual_width(rows: list[Record]) -> int:
    counts = Counter(len(row.cells) for row in rows)
    return max(counts, key=lambda width: (counts[width], width))


def _find_separator(lines: list[str], path: str, options: ReadOptions) -> str:
    lines = [line for line in lines if line.strip() and not _COMMENT.match(line)]
    body = _lower_half(lines)[-20:]
    fallback = None
    for sep in SEPARATORS:
        if sep == " " and (fallback or all(kind_of(line.strip('" \n')) != "word" for line in body)):
            break
        rows = [row for line in body if sep in line for row in records([line], sep) if len(row.cells) > 1]
        if 2 * len(rows) < len(body) or not rows:
            continue
        if sep == "," and _is_one_column(lines, path, options):
            return ";"
        fitting = sum(any(kind_of(cell) != "word" for cell in row.cells[:_PROBED]) for row in rows)
        if 2 * fitting >= len(rows):
            return sep
        fallback = fallback or (sep if sep != " " else None)
    return fallback or "\t"


def _is_one_column(lines: list[str], path: str, options: ReadOptions) -> bool:
    """Whether lines such as 316,1 are single numbers with a decimal comma."""
    lines = [line.strip() for line in lines]
    fits = [bool(re.fullmatch(r"-?\d+(,\d+([eE][+-]?\d+)?)?", line)) or is_missing(line) for line in lines]
    first = fits.index(True) if any(fits) else 0
    if not all(fits[first:]):
        return False
    top, rest = lines[max(first - 1, 0)], lines[first:]
    if options.decimal:
        return options.decimal == ","
    if "," not in top or any("," not in line for line in rest):
        return True
    firsts = [int(line.partition(",")[0]) for line in rest]
    if first or all(a < b for a, b in pairwise(firsts)):
        return False
    raise ValueError(
        f"{path}, line 1: {top!r} is one number with a decimal comma or two whole numbers. "
        "Pass --decimal , for the first or --sep , for the second"
    )


def _column_kind(rows: list[Record], j: int, options: ReadOptions) -> Kind:
    counts = Counter(kind_of(row.cells[j], options.missing) for row in rows if j < len(row.cells))
    kinds: tuple[Kind, ...] = ("number", "date", "word")
    best = max(kinds, key=counts.__getitem__)
    return best if counts[best] else "missing"


def _find_header(
    rows: list[Record], kinds: list[Kind], width: int, path: str, options: ReadOptions
) -> tuple[Record | None, int]:
    """Return the header, if any, and the index of the first data row."""
    used = [i for i, row in enumerate(rows) if row.filled and not _COMMENT.match(row.cells[0])]
    if options.header is not None:
        return (rows[used[0]], used[0] + 1) if options.header else (None, used[0])
    if "number" not in kinds and "date" not in kinds:
        return rows[used[0]], used[0] + 1
    typed = [j for j, kind in enumerate(kinds) if kind != "word"]
    header: Record | None = None
    start = 0
    for i, row in enumerate(rows):
        if not row.filled:
            continue
        cells = row.cells
        if comment := _COMMENT.match(cells[0]):
            cells = [cells[0][comment.end() :], *cells[1:]] if comment.end() < len(cells[0]) else cells[1:]
            row = Record(row.line, cells)
        found = [(kinds[j], kind_of(cells[j], options.missing)) for j in typed if j < len(cells)]
        fits = sum(usual == kind != "missing" for usual, kind in found)
        misfits = sum(kind not in (usual, "missing") and (kind, usual) != ("number", "missing")
                      for usual, kind in found)  # fmt: skip
        full = len(cells) >= (width if comment else width - 1) and row.filled >= min(2, width)
        if not comment and (header or len(cells) > width / 2):
            if ("date", "date") in found:
                return header, start
            if fits > misfits and ("date", "word") not in found:
                if _is_numeric_header(row, rows[i + 1 :], kinds, path, header):
                    return row, i + 1
                return header, start
        if header and not comment and _is_units(row, header):
            start = i + 1
        elif header and start == i and not comment and _is_bad_data(row, rows[i + 1 :], kinds):
            return header, start
        elif full and (misfits or fits):
            header, start = row, i + 1
        elif comment or misfits or len(cells) < width or not (header or all(map(is_missing, cells))):
            start = i + 1
    return header, start


def _stacked_header(above: list[Record], kinds: list[Kind], width: int) -> tuple[Record, list[int]] | None:
    """The names, and their lines, where several lines name the columns, as pandas writes a MultiIndex.

    The index's own name then has a line to itself, or else no one line tells the columns apart.
    """
    above = [row for row in above if row.filled]
    index = kinds.index("date") if "date" in kinds else 0
    columns = [j for j in range(min(width, max((row.filled for row in above), default=0))) if j != index]
    lines = list(takewhile(lambda row: len(row.cells) == width and not _COMMENT.match(row.cells[0]), above[::-1]))
    corner = [row for row in lines[:1] if not any(row.cells[j] for j in columns)]
    levels = list(takewhile(lambda row: columns and row.cells[columns[0]], lines[len(corner) :]))[::-1]
    if len(levels) < 2:
        return None
    parts = [list(accumulate((row.cells[j] for j in columns), _or_last)) for row in levels]
    varying = [level for level in parts if len(set(level)) > 1] or parts
    names = [" ".join(cells) for cells in zip(*varying, strict=True)]
    if not corner and (len(set(names)) < len(names) or any(len(set(level)) == len(level) for level in parts)):
        return None
    names.insert(index, next((row.cells[index] for row in [*corner, *levels[::-1]] if row.cells[index]), ""))
    return Record(levels[-1].line, names + [""] * (width - len(names))), [row.line for row in levels + corner]


def _or_last(last: str, cell: str) -> str:
    """A merged cell names every column up to the next."""
    return cell or last


def _is_units(row: Record, header: Record) -> bool:
    return (not row.cells[0] and bool(header.cells[0]) and len(row.cells) > 1) or (
        len(row.cells) > 1 and all(_UNIT.fullmatch(cell) for cell in row.cells if cell)
    )


def _is_bad_data(row: Record, below: list[Record], kinds: list[Kind]) -> bool:
    """Whether a row under the header is data with a bad cell, which must be reported rather than skipped."""
    for j, (cell, kind) in enumerate(zip(row.cells, kinds, strict=False)):
        if kind == "number" and re.search(r"(^|[\s<>~=])\d", cell) and len(row.cells) <= 3:
            return True
        if kind == "word" and cell and any(other.cells[j : j + 1] == [cell] for other in below):
            return True
    return False


def _is_numeric_header(row: Record, below: list[Record], kinds: list[Kind], path: str, header: Record | None) -> bool:
    """Whether the first row of numbers names the columns, as years or 0, 1, 2 do."""
    corner = row.cells[0]
    if not header and row.cells == ["", "0"]:
        return True  # a pandas Series with no name
    if not header and row.cells == ["0"] and all("." in other.cells[0] for other in below if other.filled):
        note(f"{path}, line {row.line}: 0 is read as a value (--header if it is the column's name)")
    labelled = kind_of(corner) != "number" or kinds[0] != "number"
    names = _ordered_numbers(row.cells[labelled : row.filled])
    body = [other for other in below if other.filled]
    if not names or not body:
        return False
    cells = [parse_number(cell, ".") for other in body for cell in other.cells[labelled:][:_PROBED]]
    values = [value for value in cells if isinstance(value, float)]
    years = all(name.is_integer() and 1800 <= name <= 2200 for name in names)
    if years and not any(1800 <= value <= 2200 for value in values[: len(names)]):
        return True
    if header:
        return False
    # A corner unlike the cells below it: blank over labels, or a word over numbers.
    if (not corner and kinds[0] in ("word", "date")) or (kind_of(corner) == "word" and kinds[0] == "number"):
        return True
    counted = names == list(range(len(names)))
    if not corner and counted:
        return True
    if len(row.cells) <= 3:
        return False
    in_steps = counted or (labelled and bool(corner) and names == list(range(1, len(names) + 1)))
    ordered = sum(bool(_ordered_numbers([c for c in other.cells[labelled:] if c])) for other in body)
    rows_alike = 2 * ordered > len(body)
    unlike = not rows_alike and len(names) >= 5
    fractions = not all(value.is_integer() for value in values)
    if (in_steps and fractions) or (unlike and (in_steps or not corner)):
        note(f"{path}, line {row.line}: read as column names (--no-header makes it data)")
        return True
    whole = all(name.is_integer() for name in names)
    if rows_alike or not (counted or len(names) >= 8 or (whole and kinds[0] == "word")):
        return False
    raise ValueError(
        f"{path}, line {row.line}: these ordered numbers may be column names or data. Pass --header or --no-header"
    )


def _ordered_numbers(cells: list[str]) -> list[float] | None:
    parsed = [parse_number(cell, "," if "," in cell else ".") for cell in cells]
    numbers = [number for number in parsed if isinstance(number, float)]
    if len(numbers) < max(len(cells), 2):
        return None
    steps = [b - a for a, b in pairwise(numbers)]
    return numbers if min(steps) > 0 or max(steps) < 0 else None
