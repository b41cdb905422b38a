"""Read series from a sheet: one a column, with an optional time or date column."""

from __future__ import annotations

import re

import numpy as np

from torchlr.files.cells import CLOCK
from torchlr.files.data import Series, check_cells, note
from torchlr.files.sheet import Sheet
from torchlr.files.times import read_times
from torchlr.labelled.triplets import keyword

_TIME_NAME = re.compile(
    r"t|n|k|i|idx|index|sample|step|frame|epoch|(decimal)?(year|date)|month|week|day|hour|minute|second|sec"
    r"|(date)?time(stamp)?(s|ms|us|sec|min|h)?|seconds|minutes|hours|days|years|datum|zeit|fecha|ds"
)
_DATE_PARTS = ("year", "month", "day", "hour", "minute")
_COMPLEX_PARTS = (("re", "im"), ("real", "imag"), ("real", "imaginary"))


def series_from_sheet(sheet: Sheet) -> Series:
    chosen = [sheet.find(name, "--columns") for name in sheet.options.columns]
    time = _time_columns(sheet, chosen)
    sheet.drop_empty_rows(identified=bool(time))
    sheet.check_short_rows()
    others = [j for j in sheet.columns if j not in time]
    ignored = _time_columns_by_name(sheet) if sheet.options.time == "none" and len(others) > 1 else []
    columns = chosen or [j for j in others if sheet.kind(j) == "number" and j not in ignored]
    if not columns:
        raise ValueError(f"{sheet.where(0)}: no column holds values. If cells run together, pass --sep")
    if not chosen and (unused := [sheet.title(j) for j in others if j not in columns]):
        note(f"{sheet.path}: {', '.join(unused)} not used (--columns chooses)")
    values = sheet.numbers(columns).T
    names = [sheet.name(j) or ("value" if len(columns) == 1 else f"value{j + 1}") for j in columns]
    if tuple(sorted(map(keyword, names), reverse=True)) in _COMPLEX_PARTS:
        real, imag = values if keyword(names[0]).startswith("re") else values[::-1]
        values, names = (real + 1j * imag)[None], ["value"]
    if not time:
        if sheet.options.step:
            raise ValueError(f"--step needs a time column, and {sheet.path} has none: name it with --time")
        # A single line of many numbers is one series, not many series of one sample.
        return Series(values.T, ["value"]) if len(sheet) == 1 else Series(values, names)
    times, samples, axis = read_times(sheet, time)
    shape = len(values), int(samples.max()) + 1
    check_cells(shape, f"{sheet.path} on an even grid", "choose fewer --columns or a longer --step")
    total, count = np.zeros(shape, values.dtype), np.zeros(shape, np.int32)
    np.add.at(total.T, samples, np.nan_to_num(values.T))
    np.add.at(count.T, samples, ~np.isnan(values.T))
    if count.max() > 1:
        note(f"{sheet.path}: rows that share a step were averaged")
    stamps = None if sheet.options.step else (samples, times)
    return Series(np.where(count, total / np.maximum(count, 1), np.nan), names, axis, stamps)


def _time_columns(sheet: Sheet, chosen: list[int]) -> list[int]:
    """The column that holds the time, or the columns that hold its parts, or none."""
    if sheet.options.time:
        return [] if sheet.options.time == "none" else [sheet.find(sheet.options.time, "--time")]
    dates = [j for j in sheet.columns if sheet.kind(j) == "date"]
    if len(dates) > 1:
        clocks = [j for j in dates if CLOCK.fullmatch(sheet.labels(j)[1][0])]
        days = [j for j in dates if j not in clocks]
        return days[:1] + clocks[:1]
    if dates or len(sheet.columns) == 1 or len(sheet) == 1:
        return dates
    if named := [j for j in _time_columns_by_name(sheet) if j not in chosen]:
        return named
    first = sheet.columns[0]
    if sheet.kind(first) != "number" or first in chosen:
        return []
    steps = np.diff(sheet.numbers([first], holes=False)[~sheet.empty_rows, 0])
    if steps.dtype.kind == "f" and ((steps > 0).all() or (steps < 0).all()):
        note(f"{sheet.path}: {sheet.title(first)} read as the time (--time none makes it a series)")
        return [first]
    if steps.dtype.kind == "f" and (steps > 0).mean() >= 0.9:
        raise ValueError(
            f"{sheet.where(int(np.argmin(steps > 0)) + 1)}: {sheet.title(first)} rises like a time, but not "
            f"here. Pass --time {first + 1} if it is one, or --time none if it is a series"
        )
    return []


def _time_columns_by_name(sheet: Sheet) -> list[int]:
    names = {keyword(sheet.name(j)): j for j in reversed(sheet.columns)}
    parts = []
    for part in _DATE_PARTS:
        if part not in names:
            break
        parts.append(names[part])
    if len(parts) > 1:
        return parts
    named = [j for j in sheet.columns if _TIME_NAME.fullmatch(keyword(sheet.name(j)))]
    # A one-letter name means time only in the first column: T is as often a temperature.
    named = [j for j in named if len(keyword(sheet.name(j))) > 1 or j == sheet.columns[0]] or [
        j for j in named if sheet.name(j) == "t"
    ]
    unnamed_first = sheet.names and not sheet.name(sheet.columns[0])
    return named[:1] or (sheet.columns[:1] if unnamed_first else [])
