"""Read series from a sheet: one a column, with an optional time or date column."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from torchlr.files.cells import CLOCK
from torchlr.files.data import Long, Series, check_cells, note
from torchlr.files.sheet import Sheet
from torchlr.files.tables import key_labels
from torchlr.files.times import read_times
from torchlr.labelled.triplets import SERIES_ID, keyword

_TIME_NAME = re.compile(
    r"t|n|k|i|idx|index|sample|step|frame|epoch|(decimal)?(year|date)|month|week|day|hour|minute|second|sec"
    r"|(date)?time(stamp)?(s|ms|us|sec|min|h)?|seconds|minutes|hours|days|years|datum|zeit|fecha|ds"
)
_CLOCK_NAME = re.compile(r"(local|utc)?(time|hour)(ofday|ending|utc)?|hr|hhmm|(uhr)?zeit|stunde|heure|h?ora|tid")
_DATE_PARTS = ("year", "month", "day", "hour", "minute")
_COMPLEX_PARTS = (("re", "im"), ("real", "imag"), ("real", "imaginary"))


def series_from_sheet(sheet: Sheet) -> Series:
    chosen = [sheet.find(name, "--columns") for name in sheet.options.columns]
    time = _time_columns(sheet, chosen)
    sheet.drop_empty_rows(identified=bool(time))
    sheet.check_short_rows()
    keys = _key_columns(sheet, time, chosen)
    others = [j for j in sheet.columns if j not in time + keys]
    ignored = _time_columns_by_name(sheet) if sheet.options.time == "none" and len(others) > 1 else []
    columns = chosen or [j for j in others if sheet.kind(j) == "number" and j not in ignored]
    if keys and not chosen:  # beside y, the other columns are what it may depend on
        columns = [j for j in columns if sheet.name(j) == "y"] or columns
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
    times, samples, axis = read_times(sheet, time, shared=bool(keys))
    if keys:
        return _long_series(sheet, keys, Series(values, names, axis, (samples, times)))
    shape = len(values), int(samples.max()) + 1
    check_cells(shape, f"{sheet.path} on an even grid", "choose fewer --columns or a longer --step")
    total, count = np.zeros(shape, values.dtype), np.zeros(shape, np.int32)
    np.add.at(total.T, samples, np.nan_to_num(values.T))
    np.add.at(count.T, samples, ~np.isnan(values.T))
    if count.max() > 1:
        note(f"{sheet.path}: rows that share a step were averaged")
    stamps = None if sheet.options.step else (samples, times)
    return Series(np.where(count, total / np.maximum(count, 1), np.nan), names, axis, stamps)


def _key_columns(sheet: Sheet, time: list[int], chosen: list[int]) -> list[int]:
    """In a long file, the columns that say which series a row belongs to. Any other file has none."""
    others = [j for j in sheet.columns if j not in time + chosen]
    named = [j for j in others if SERIES_ID.fullmatch(keyword(sheet.name(j)))]
    if time and (usual := [j for j in named if keyword(sheet.name(j)) == "uniqueid"]):
        return usual
    keys = named + [j for j in others if sheet.kind(j) == "word" and j not in named]
    if not time or not keys or sheet.options.step or not _repeats(sheet, time):
        return []
    # A remark or a serial number may also tell apart a few rows whose time is repeated by mistake.
    if 3 * len(np.unique(_codes(sheet, time))) > 2 * len(sheet):
        return []
    keys = [j for j in keys if _repeats(sheet, [j]) and (j in named or "" not in sheet.labels(j)[1])]
    needed = next(([j] for j in keys if not _repeats(sheet, [*time, j])), keys)
    return sorted(j for j in keys if _codes(sheet, [*needed, j]).max() == _codes(sheet, needed).max())


def _codes(sheet: Sheet, columns: list[int]) -> np.ndarray:
    """A number for each row, the same where these columns are, in order of appearance."""
    codes = np.zeros(len(sheet), np.int64)
    for j in columns:
        codes = pd.factorize(codes * len(sheet.labels(j)[1]) + sheet.labels(j)[0])[0]
    return codes


def _repeats(sheet: Sheet, columns: list[int]) -> bool:
    codes = _codes(sheet, columns)[~sheet.empty_rows]
    return len(np.unique(codes)) < len(codes)


def _long_series(sheet: Sheet, keys: list[int], rows: Series) -> Series:
    """A series for each key and each column of values, from those columns as they stand in the file."""
    assert rows.stamps is not None
    samples, codes = rows.stamps[0], _codes(sheet, keys)
    firsts = np.unique(codes, return_index=True)[1]
    columns = [key_labels(sheet, j) for j in keys]
    ids = [[labels[cells[row]] for cells, labels in columns] for row in firsts]
    shape = len(ids), len(rows.values), int(samples.max()) + 1
    check_cells(shape, f"{sheet.path} on an even grid", "split it, or pass a longer --step")
    for row in np.flatnonzero(pd.Index(codes * shape[2] + samples).duplicated())[:1]:
        raise ValueError(f"{sheet.where(row)}: {' '.join(ids[codes[row]])} has this time twice. Drop one of the lines")
    values, starts = np.full(shape, np.nan, rows.values.dtype), np.full(len(ids), shape[2])
    values[codes, :, samples] = rows.values.T
    np.minimum.at(starts, codes, samples)
    names = [" ".join([*key, name] if len(rows.names) > 1 else key) for key in ids for name in rows.names]
    long = Long([sheet.name(j) or "series" for j in keys], ids, rows.names, starts.tolist())
    stamps = None if sheet.options.step else rows.stamps
    return Series(values.reshape(len(names), -1), names, rows.axis, stamps, long=long)


def _time_columns(sheet: Sheet, chosen: list[int]) -> list[int]:
    """The column that holds the time, or the columns that hold its parts, or none."""
    if sheet.options.time:
        return [] if sheet.options.time == "none" else [sheet.find(sheet.options.time, "--time")]
    dates = [j for j in sheet.columns if sheet.kind(j) == "date"]
    clocks = [j for j in dates if CLOCK.fullmatch(sheet.labels(j)[1][0])]
    dotted = [j for j in dates if re.fullmatch(r"\d\d?\.\d\d\.\d\d", sheet.labels(j)[1][-1])]  # a date or a time
    named = [j for j in sheet.columns if _CLOCK_NAME.fullmatch(keyword(sheet.name(j))) and j not in chosen]
    days = sorted((j for j in dates if j not in clocks), key=lambda j: (j in dotted, j in named and j in dotted))
    if days and not clocks and _repeats(sheet, days[:1]) and ":" not in "".join(sheet.labels(days[0])[1][:2]):
        clocks = [j for j in named + dotted if j != days[0]]
    dates = days[:1] + clocks[:1]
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
