"""What one cell of text holds: a number, a date, a word or nothing."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import islice
from typing import Any, Literal

Kind = Literal["missing", "number", "date", "word"]

MISSING = frozenset({
    "", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "nd", "n.d.", "<na>", "\\n",
    "?", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "#n/a", "#na", "#nv", "#div/0!", "#value!",
    "#num!", "#ref!", "#name?", "#null!",
})  # fmt: skip
# A spreadsheet runs a cell that starts with one of these.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")

_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?|[+-]?inf(inity)?", re.ASCII)
_SPELLED = {
    point: re.compile(
        rf"[+-]?(\d+|[1-9]\d{{0,2}}([{group} ']\d{{3}})+|[1-9]\d?(,\d\d)+,\d{{3}}|(?=[{point}]\d))"
        rf"([{point}]\d*)?([ed][+-]?\d+)?",
        re.ASCII,
    )
    for point, group in (".,", ",.")
}
_COMPLEX = re.compile(r"[\d.e+\- ]*\d[\d.e+\- ]*[ij]", re.ASCII)
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_CLOCK = r"\d\d?:\d\d(:\d\d([.,]\d+)?)?(\s?[ap]m)?"
CLOCK = re.compile(_CLOCK, re.IGNORECASE)
_DATE = re.compile(
    rf"""([a-z]{{3,9}},?\ )?
    ( \d{{4}}([-/.])\d\d?\3\d\d? | \d\d?([-/.])\d\d?\4(\d{{4}}|\d\d) | \d{{4}}[-/m]\d\d? | \d\d?/\d{{4}}
    | \d\d?(st|nd|rd|th|\.)?[-\ /]?{_MONTH}[-\ /,]*(\d{{4}}|\d\d) | \d{{4}}[-\ ]{_MONTH}([-\ ]\d\d?)?
    | {_MONTH}[-\ ](\d\d?(st|nd|rd|th)?,?\ )?(\d{{4}}|\d\d) | \d{{4}}[-\ ]?q[1-4] | q[1-4][-\ ]\d{{4}} )
    ([t,\ ]+({_CLOCK}|\d\d?\.\d\d\.\d\d)\ ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)?)? | {_CLOCK}""",
    re.IGNORECASE | re.VERBOSE,
)

# Enough cells to tell what a column holds.
_SAMPLED_CELLS = 25


class Typed(str):
    """A cell's text, with the date or number that a format with types stores in its place."""

    value: Any

    def __new__(cls, text: str, value: Any) -> Typed:
        cell = super().__new__(cls, text)
        cell.value = value
        return cell


def parse_number(cell: str, decimal: str) -> float | complex | None:
    """The number that `cell` spells with this decimal mark, or None."""
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    text = unicodedata.normalize("NFKC", cell) if re.search("[\uff00-\uffef\xa0\u2009\u202f]", cell) else cell
    text = text.strip().lower().replace("\u2212", "-").replace("\u2013", "-").replace("\u2019", "'")
    bracketed = text.startswith("(") and text.endswith(")")
    text = text[1:-1] if bracketed else text
    if decimal == "." and _COMPLEX.fullmatch(text):
        try:
            return complex(text.replace(" ", "").replace("i", "j"))
        except ValueError:
            return None
    text = re.sub(r"^([+-]?)[$€£¥] ?| ?[$€£¥]$", r"\1", text)
    scale = "e-2" if text.endswith("%") and "e" not in text else ""
    text = text.removesuffix("%").rstrip() if scale else text
    if bracketed or text.endswith("-"):
        text = "-" + text.removesuffix("-")
    if re.fullmatch("[+-]?inf(inity)?", text):
        return float(text)
    if not _SPELLED[decimal].fullmatch(text):
        return None
    digits = re.sub(r"[, ']" if decimal == "." else r"[. ']", "", text)
    return float(digits.replace(",", ".").replace("d", "e") + scale)


def decimal_shown(cell: str) -> str | None:
    """The decimal mark that `cell` proves: "." for 1.5, "," for 1,5, "?" for 1.234, and None for 12."""
    if "." not in cell and "," not in cell and cell.isascii():
        return None
    point, comma = parse_number(cell, "."), parse_number(cell, ",")
    if point == comma:
        return None
    return "." if comma is None else "," if point is None else "?"


def is_missing(cell: str, also: Collection[str] = ()) -> bool:
    return cell.strip().lower() in MISSING or cell.strip() in also


def kind_of(cell: str, missing: Collection[str] = ()) -> Kind:
    cell = cell.strip()
    if is_missing(cell):
        return "missing"
    if _DATE.fullmatch(cell):
        return "date"
    if parse_number(cell, ".") is not None or parse_number(cell, ",") is not None:
        return "number"
    return "missing" if cell in missing else "word"


def usual_kind(cells: Iterable[str], missing: Collection[str]) -> Kind:
    """What a column mostly holds. One with nothing in it is taken for numbers."""
    kinds = (kind for cell in cells if (kind := kind_of(cell, missing)) != "missing")
    counts: Counter[Kind] = Counter(islice(kinds, _SAMPLED_CELLS))
    order: tuple[Kind, ...] = ("number", "date", "word")
    return max(order, key=counts.__getitem__)


def clean_label(cell: str) -> str:
    """Trim a label, compose its accents, and undo `guard_label`."""
    label = unicodedata.normalize("NFC", cell.strip())
    return label[1:] if label.startswith("'") and label[1:].startswith(FORMULA_STARTS) else label


def guard_label(label: str) -> str:
    """Mark as text a label that a spreadsheet would run as a formula."""
    runs = label.startswith(FORMULA_STARTS) or label.lstrip().startswith(FORMULA_STARTS)
    return "'" + label if runs and not re.fullmatch(r"[+-][\d.]+(e[+-]?\d+)?", label) else label
