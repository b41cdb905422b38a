"""Read a matrix from a sheet: a table with holes, or (row, column, value) triplets."""

from __future__ import annotations

import re
import unicodedata

import numpy as np
from scipy import sparse

from torchlr.files.cells import is_missing, kind_of
from torchlr.files.data import Matrix, note
from torchlr.files.sheet import Sheet, is_total
from torchlr.labelled.triplets import ROLES, keyword

_IDENTIFIER = re.compile(r"(row|user|item|sample|subject|station|sensor)?(id|index|idx|no|name|label)?|year|time")
_PROBED_ROWS = 100_000


def matrix_from_sheet(sheet: Sheet) -> Matrix:
    options = sheet.options
    chosen = [sheet.find(name, "--columns") for name in options.columns]
    triplet = None if options.layout == "table" else _triplet_columns(sheet, chosen)
    return _read_triplets(sheet, *triplet) if triplet else _read_table(sheet, chosen)


def _triplet_columns(sheet: Sheet, chosen: list[int]) -> list[int] | None:
    """The row, column and value columns, or None for a table."""
    forced = sheet.options.layout == "triplets"
    if chosen:
        if forced and len(chosen) != 3:
            raise ValueError("--columns takes three names for triplets: the row, the column and the value")
        if forced or (len(chosen) == 3 and sheet.kind(chosen[0]) != "number"):
            return chosen
        if len(chosen) == 3 and _named_columns(sheet) == chosen:
            return chosen
        if len(chosen) == 3 and _is_key(sheet, chosen[0]) and _is_key(sheet, chosen[1]):
            raise _ambiguous(sheet)
        return None
    if len(sheet.columns) > 12 and not forced:
        return None
    if named := _named_columns(sheet):
        return named
    columns = sheet.columns
    counter = None
    if len(columns) > 3:
        # Neither a line counter nor a constant remark can be a row or a column of the matrix.
        counter = columns[0] if sheet.names and not sheet.name(columns[0]) else None
        columns = [j for j in columns if j != counter and (sheet.kind(j) == "number" or _distinct(sheet, j) > 1)]
    numeric = [j for j in columns if sheet.kind(j) == "number"]
    if len(columns) < 3 or not numeric:
        if forced:
            raise ValueError(f"{sheet.where(0)}: triplets need a row, a column and a numeric value on each line")
        return None
    value = next((j for j in numeric if j > columns[1]), numeric[-1])
    first, second = [j for j in columns if j != value][:2]
    if forced:
        return [first, second, value]
    if counter is not None and len(numeric) > 1:
        return None
    if not (_is_key(sheet, first) and _is_key(sheet, second)):
        return None
    rows = np.flatnonzero(~sheet.empty_rows[:_PROBED_ROWS])
    repeats = [_repeats(sheet, j) for j in (first, second)]
    if len(numeric) == 1:
        return [first, second, value]
    if not any(repeats) or (first not in numeric and not repeats[0]):
        return None
    if len(columns) == 3 and all(repeats):
        codes = [sheet.labels(j)[0][rows].astype(np.int64) for j in (first, second)]
        distinct_pairs = len(np.unique(codes[0] * 2**31 + codes[1]))
        values = sheet.numbers([value])[rows, 0]
        signs = len(rows) >= 20, _fractional(values).any() or first not in numeric, distinct_pairs >= 0.8 * len(rows)
        if sum(signs) >= 2 and not np.isnan(values).any():
            note(f"{sheet.path}: read as (row, column, value) triplets (--layout table reads a table)")
            return [first, second, value]
    elif len(columns) > 3:
        # Triplets with a time stamp have no holes, and both of their labels repeat.
        wide = len(columns) > 4 and first in numeric
        if wide or not all(repeats) or np.isnan(sheet.numbers(numeric)[rows]).any():
            return None
    raise _ambiguous(sheet)


def _ambiguous(sheet: Sheet) -> ValueError:
    return ValueError(
        f"{sheet.where(0)}: this may be a row of a table or a (row, column, value) triplet. "
        "Pass --layout table or --layout triplets"
    )


def _named_columns(sheet: Sheet) -> list[int] | None:
    matches = [[j for j in sheet.columns if role.fullmatch(keyword(sheet.name(j)))] for role in ROLES]
    if not (matches[0] and matches[1]):
        return None
    if any(len(sheet.name(j)) == 1 and not _is_key(sheet, j) for j in (matches[0][0], matches[1][0])):
        return None  # i and j may be just two letters of the alphabet
    others = [j for j in sheet.columns if sheet.kind(j) == "number" and sheet.name(j)]
    others = [j for j in others if j not in matches[0] + matches[1]]
    values = [j for j in others if j in matches[2]] or (others if len(others) == 1 else [])
    return [matches[0][0], matches[1][0], values[0]] if values else None


def _is_key(sheet: Sheet, j: int) -> bool:
    """Whether column j could name rows or columns: text, or whole numbers with no holes."""
    if sheet.kind(j) != "number":
        return True
    numbers = sheet.plain_numbers(j)
    if numbers is None:
        # Codes such as ISBNs, of which only some hold a letter.
        codes = sheet.labels(j)[1]
        return all(re.fullmatch(r"\d*|[A-Za-z]*\d\w*", code) for code in codes) and any(
            kind_of(code) == "word" for code in codes
        )
    if numbers.dtype.kind == "f":
        holes = np.isnan(numbers)
        if (holes & ~sheet.empty_rows).any():
            return False
        numbers = numbers[~holes]
    return bool((numbers >= 0).all() and not _fractional(numbers[:_PROBED_ROWS]).any())


def _fractional(values: np.ndarray) -> np.ndarray:
    return (values != np.round(values)) & ~np.isnan(values)


def _distinct(sheet: Sheet, j: int) -> int:
    labels = sheet.labels(j)[1]
    return len(labels) - ("" in labels)


def _repeats(sheet: Sheet, j: int) -> bool:
    return _distinct(sheet, j) < len(sheet) - sheet.empty_rows.sum()


def _read_triplets(sheet: Sheet, row: int, col: int, value: int) -> Matrix:
    sheet.drop_empty_rows(identified=True)
    if unused := [sheet.title(j) for j in sheet.columns if j not in (row, col, value)]:
        note(f"{sheet.path}: {', '.join(unused)} not used (--columns ROW COLUMN VALUE chooses)")
    (rows, row_labels), (cols, col_labels) = key_labels(sheet, row), key_labels(sheet, col)
    values = sheet.numbers([value])[:, 0]
    if (holes := np.isnan(values)).any():
        rows, cols, values = rows[~holes], cols[~holes], values[~holes]
    entries = sparse.coo_array((values, (rows, cols)), shape=(len(row_labels), len(col_labels)))
    return Matrix(entries, row_labels, col_labels, sheet.name(row))


def key_labels(sheet: Sheet, j: int) -> tuple[np.ndarray, list[str]]:
    """`Sheet.labels` of a column of ids, none of which may be empty. Two that are spelled nearly alike get a note."""
    codes, labels = sheet.labels(j)
    if "" in labels:
        row = int(np.argmax(codes == labels.index("")))
        raise ValueError(f"{sheet.where(row)}, {sheet.title(j)}: the label is empty. Fill it in or drop the line")
    if sheet.kind(j) == "word":
        seen: dict[str, int] = {}
        for code, label in enumerate(labels):
            twin = seen.setdefault(unicodedata.normalize("NFKC", label).casefold().rstrip("."), code)
            if twin != code:
                where = sheet.where(int(np.argmax(codes == code)))
                note(f"{where}: {label!r} and {labels[twin]!r} differ: spell them alike if they are one")
                break
    return codes, labels


def _read_table(sheet: Sheet, chosen: list[int]) -> Matrix:
    categorical = _category_columns(sheet, chosen)
    label = _label_column(sheet, chosen + categorical)
    sheet.drop_empty_rows(identified=label is not None)
    sheet.check_short_rows()
    others = [j for j in sheet.columns if j != label]
    columns = chosen or [j for j in others if sheet.kind(j) == "number" and not is_total(sheet.name(j))]
    columns = [j for j in columns if j not in categorical]
    if not columns and len(categorical) < 2:
        raise ValueError(f"{sheet.where(0)}: no column holds numbers. If cells run together, pass --sep")
    if len(columns) == 1 and not categorical:
        raise ValueError(
            f"{sheet.path} has one column of numbers, and a matrix needs two or more. "
            "For a series use `torchlr signal`; if cells run together, pass --sep"
        )
    extras = sorted(set(others) - set(columns))
    if categorical and not chosen:
        note(f"{sheet.path}: {', '.join(map(sheet.title, categorical))} filled as categories (--columns chooses)")
    if (unused := [j for j in extras if j not in categorical]) and not chosen:
        titles = ", ".join(map(sheet.title, unused))
        note(f"{sheet.path}: {titles} left out of the fit as text or totals (--columns chooses)")
    # In the filled table the row labels come first.
    position = {j: k + (label is not None) for k, j in enumerate(others)}
    return Matrix(
        sheet.numbers(sorted(columns)) if columns else np.empty((len(sheet), 0)),
        row_labels=None if label is None else sheet.cells(label),
        col_labels=[sheet.name(j) for j in sorted(columns)] if sheet.names else None,
        row_name="" if label is None else sheet.name(label),
        extras=[(position[j], sheet.name(j), sheet.cells(j)) for j in extras],
        categorical={k: _category_cells(sheet, j) for k, j in enumerate(extras) if j in categorical},
    )


def _category_cells(sheet: Sheet, j: int) -> list[str | None]:
    """Among words, "none" is a category like any other."""
    codes, labels = sheet.labels(j)
    holes = [is_missing(label, sheet.options.missing) and label.lower() not in ("none", "nil") for label in labels]
    return [None if holes[code] else labels[code] for code in codes.tolist()]


def _category_columns(sheet: Sheet, chosen: list[int]) -> list[int]:
    """The columns of text that were chosen; or those that are mostly filled and repeat, if any of them has a hole."""
    text = [j for j in chosen or sheet.columns[bool(sheet.options.labels) :] if sheet.kind(j) == "word"]
    if chosen:
        return text
    holes = {}
    for j in text:
        given = [cell for cell in _category_cells(sheet, j) if cell is not None]
        if 2 * len(given) > len(sheet) and 2 * len(set(given)) <= len(given):
            holes[j] = len(sheet) - sheet.empty_rows.sum() - len(given)
    return list(holes) if any(holes.values()) else []


def _label_column(sheet: Sheet, chosen: list[int]) -> int | None:
    first = sheet.columns[0]
    if sheet.options.labels is not None:
        return first if sheet.options.labels else None
    text = [j for j in sheet.columns if sheet.kind(j) != "number" and j not in chosen]
    if first in text or first in chosen:
        return text[0] if text else None
    if sheet.names:
        name = keyword(sheet.name(first))
        numbered = all(re.fullmatch(r"[\d.,+-]+", sheet.name(j)) for j in sheet.columns[1:])
        if _IDENTIFIER.fullmatch(name) or (numbered and not name[:1].isdigit()):
            return first
        if not numbered and _is_key(sheet, first) and not _repeats(sheet, first):
            if sheet.plain_numbers(first) is None:
                return first
            keys = sheet.numbers([first])[~sheet.empty_rows, 0]
            rest = sheet.numbers([j for j in sheet.columns[1:] if j not in text])
            fractions = _fractional(rest).any(axis=0).all()
            if name.endswith("id") or ((np.diff(keys) > 0).all() and (fractions or len(keys) >= 10)):
                note(f"{sheet.path}: {sheet.title(first)} read as row labels (--no-labels makes it data)")
                return first
    return text[0] if text else None
