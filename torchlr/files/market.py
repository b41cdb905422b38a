"""Read Matrix Market files.

SciPy parses them, but it trusts them: it stops reading a number at the first stray character, drops cells that it does
not expect, zero-fills a symmetric array that is cut short, and crashes on one that is not square. So all of that is
checked here first.
"""

from __future__ import annotations

import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.io
from scipy import sparse

from torchlr.files.data import Array, check_sides
from torchlr.files.decoding import read_utf8

# Lines are checked this many bytes at a time, so that they never all exist as Python objects.
_BLOCK = 2**20
# With every digit written as 0, millions of lines have a few hundred patterns, and only those need to be matched.
_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)
_INDEX = rb"\+?0+"
_REAL = rb"[+-]?((0++\.?0*+|\.0++)(e[+-]?0+)?|nan|inf|infinity)"
_VALUES = {
    "real": [_REAL],
    "double": [_REAL],
    "complex": [_REAL, _REAL],
    "integer": [rb"[+-]?0+"],
    "unsigned-integer": [_INDEX],
    "pattern": [],
}


def read_matrix_market(path: Path) -> Array:
    """A sparse matrix from the coordinate layout, or a dense one from the array layout."""
    data = read_utf8(path, repair=False).lstrip()  # only comments hold text
    data = data if data.endswith(b"\n") else data + b"\n"
    try:
        rows, cols, entries, layout, field, symmetry = scipy.io.mminfo(io.BytesIO(data))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path} has no valid Matrix Market header ({error})") from None
    sizes = rb"\d+[ \t]+\d+" + (rb"[ \t]+\d+" if layout == "coordinate" else b"")
    header = re.match(rb"(?:\s*+%.*\n)*+\s*+" + sizes + rb"[ \t]*\n", data)
    if not header or (layout, field) == ("array", "pattern"):
        raise ValueError(f"{path} has no valid Matrix Market header: its sizes do not suit `{layout} {field}`")
    if not rows or not cols:
        raise ValueError(f"{path} holds an empty array, of shape {(rows, cols)}")
    if symmetry != "general" and rows != cols:
        raise ValueError(f"{path} is declared {symmetry}, but {rows} x {cols} is not square: correct its header")
    if layout == "array":
        diagonal = 0 if symmetry == "skew-symmetric" else rows
        entries = rows * cols if symmetry == "general" else rows * (rows - 1) // 2 + diagonal
    held = _count_entries(path, data, header.end(), layout, field)
    if held < entries:
        raise ValueError(f"{path} is cut short or damaged: with {held:,} entries it is too small to hold {entries:,}")
    if held > entries:
        raise ValueError(f"{path} has too many entries: {held:,}, where its header calls for {entries:,}")
    check_sides(path, (rows, cols), entries)
    if not entries:
        return np.zeros((1, 1)) if layout == "array" else sparse.coo_array((rows, cols))
    for blank in (b" ", b"\t", b"\n"):  # SciPy refuses a plus sign before a number
        data = data.replace(blank + b"+", blank)
    try:
        array = scipy.io.mmread(io.BytesIO(data))
    except (ValueError, OverflowError) as error:
        raise ValueError(f"{path} is not valid Matrix Market: {error}") from None
    return sparse.coo_array(array) if sparse.issparse(array) else array


def _count_entries(path: Path, data: bytes, start: int, layout: str, field: str) -> int:
    """The number of entries from `start` on, each of which must be well formed."""
    indices = [_INDEX, _INDEX] if layout == "coordinate" else []
    cells = indices + _VALUES[field]
    entry = re.compile(rb"[ \t]+".join(cells), re.IGNORECASE)
    count = 0
    for offset, patterns in _patterns(data, start):
        count += len(patterns)
        for pattern in dict.fromkeys(patterns):
            if not pattern.strip(b" \t"):
                count -= patterns.count(pattern)
            elif not entry.fullmatch(pattern.strip(b" \t")):
                before = patterns[: patterns.index(pattern)]
                begin = offset + sum(map(len, before)) + len(before)
                line = data.count(b"\n", 0, begin) + 1
                fault = _fault(data[begin : begin + len(pattern)], cells, len(indices), field)
                raise ValueError(f"{path}, line {line}: {fault}")
    return count


def _patterns(data: bytes, start: int) -> Iterator[tuple[int, list[bytes]]]:
    """Blocks of lines with their digits zeroed, each with its offset."""
    while start < len(data):
        stop = data.find(b"\n", start + _BLOCK) + 1 or len(data)
        yield start, data[start:stop].translate(_ZEROED).split(b"\n")
        start = stop


def _fault(line: bytes, cells: list[bytes], indices: int, field: str) -> str:
    """What is wrong with a line that should match `cells`, the first `indices` of which are its row and column."""
    if stray := re.search(r"[^\w+\-. \t]", line.decode(errors="replace")):
        return f"{stray[0]!r} has no place in {field} entries"
    found = line.split()
    if len(found) != len(cells):
        return f"{len(found)} columns, where a {field} entry has {len(cells)}. Correct the line or the header"
    k = next(k for k, cell in enumerate(found) if not re.fullmatch(cells[k], cell.translate(_ZEROED), re.IGNORECASE))
    wanted = "an index, which is a whole number from 1" if k < indices else f"a valid {field} value"
    return f"{found[k][:40].decode(errors='replace')!r} is not {wanted}"
