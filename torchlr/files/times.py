"""Read a time or date column and place its rows on an even grid."""

from __future__ import annotations

import datetime
import re
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from torchlr.files.cells import CLOCK
from torchlr.files.data import note
from torchlr.files.sheet import Sheet
from torchlr.labelled.times import StrayTime, TimeAxis, UnevenTimes, count_dates, find_axis, length_limit, offsets_of
from torchlr.labelled.triplets import keyword

_DAY = 86400 * 10**6
_UNITS = {"us": 1, "ms": 10**3, "s": 10**6, "min": 60 * 10**6, "h": _DAY // 24, "d": _DAY, "w": 7 * _DAY}
_MONTHS = {"mo": 1, "y": 12}
_TIME_OF_DAY = re.compile(r"(\d\d?)[:.h]?([0-5]\d)?(?:[:.]?([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?", re.IGNORECASE)
_DOTTED_CLOCK = re.compile(r"(?<=\d[ T])(\d\d?)\.(\d\d)\.(\d\d)$")
_SHORT_DATE = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)(?!\d),?(.*)")


def read_times(sheet: Sheet, columns: list[int], shared: bool = False) -> tuple[np.ndarray, np.ndarray, TimeAxis]:
    """Return each row's time and sample number, and the axis.

    Several `columns` hold the parts of one date. Times that are `shared` by several series may repeat.
    """
    j = columns[0]
    name = sheet.name(j) if len(columns) == 1 else "date"
    cells = _date_cells(sheet, columns)
    if cells is None:
        whole = sheet.plain_numbers(j)
        times = whole if whole is not None and whole.dtype.kind == "i" else sheet.numbers([j], holes=False)[:, 0]
        if (bad := np.isnan(times) | (times.imag != 0)).any():
            raise ValueError(f"{sheet.where(int(bad.argmax()))}: the time is missing. Fill it in or drop the line")
        return times.real, *_place(sheet, times.real, TimeAxis(name=name, start=0, step=1), shared)
    dates, utc = _parse_dates(sheet, cells)
    if len(columns) == 2 and sheet.kind(j) == "date":
        dates = dates + _times_of_day(sheet, columns[1])
    dates = dates.astype("datetime64[us]") if sheet.options.step else dates
    stated = re.sub(r"[\d. ]", "", sheet.options.step or "").lower()
    return dates, *_place(sheet, *count_dates(dates, name, utc, monthly=stated in _MONTHS if stated else None), shared)


def _times_of_day(sheet: Sheet, j: int) -> np.ndarray:
    """A column of times of day as durations: 18:30, 6:30 pm, 18.30.00, 18h30, 1830, or hours such as 18 and 18.5."""
    codes, cells = sheet.labels(j)
    numbers = all(re.fullmatch(r"\d\d?([.,]\d+)?", cell) for cell in cells) and max(map(_number, cells)) <= 24
    if numbers and not all(re.fullmatch(r"\d\d?[.,][0-5]\d", cell) for cell in cells):
        return np.rint([3600 * _number(cell) for cell in cells]).astype("timedelta64[s]")[codes]
    digits = 4 if max(map(len, cells)) <= 4 else 6
    seconds = []
    for code, cell in enumerate(cells):
        clock = _TIME_OF_DAY.fullmatch(cell.zfill(digits) if cell.isdecimal() else cell)
        if not clock or int(clock[1]) > 24:
            where = sheet.where(int(np.argmax(codes == code)))
            raise ValueError(f"{where}, {sheet.title(j)}: {cell!r} is not a time of day. Write it like 18:30")
        hour = int(clock[1]) % 12 + 12 * (clock[4].lower() == "p") if clock[4] else int(clock[1])
        seconds.append(3600 * hour + 60 * int(clock[2] or 0) + _number(clock[3] or "0"))
    return np.rint(np.multiply(seconds, 1e6)).astype("timedelta64[us]")[codes]


def _number(cell: str) -> float:
    return float(cell.replace(",", "."))


def _date_cells(sheet: Sheet, columns: list[int]) -> list[str] | None:
    """The times as date text, or None if they are plain numbers."""
    j = columns[0]
    if sheet.kind(j) != "number":
        parts = zip(*map(sheet.cells, columns), strict=True)
        return sheet.cells(j) if sheet.kind(j) == "date" else [" ".join(row) for row in parts]
    if len(columns) > 1:
        rows = zip(*map(sheet.cells, columns), strict=True)
        return ["-".join(row[:3]) + (f" {row[3]}:{''.join(row[4:]) or 0:0>2}" if row[3:] else "") for row in rows]
    numbers = sheet.plain_numbers(j)
    named_date = keyword(sheet.name(j)) in ("date", "datetime", "datum", "fecha", "ds")
    if numbers is not None and named_date and numbers.min() >= 10_000 and numbers.max() < 80_000:
        note(f"{sheet.path}: {sheet.title(j)} read as spreadsheet serial dates (rename it to keep numbers)")
        seconds = np.rint(numbers * 86400).astype("timedelta64[s]")
        return (np.datetime64("1899-12-30") + seconds).astype(str).tolist()
    if numbers is None or not numbers.min() >= 100001:
        return None
    cells = sheet.cells(j)
    month = r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])"
    if all(re.fullmatch(month + r"(0[1-9]|[12]\d|3[01])", cell) for cell in cells):
        return cells
    if (len(cells) > 12 or "month" in keyword(sheet.name(j))) and all(re.fullmatch(month, c) for c in cells):
        return [f"{cell[:4]}-{cell[4:]}" for cell in cells]
    return None


def _parse_dates(sheet: Sheet, cells: list[str]) -> tuple[np.ndarray, bool]:
    if CLOCK.fullmatch(cells[0]):
        cells = _date_clock_times(cells)
    if _DOTTED_CLOCK.search(cells[0]):
        cells = [_DOTTED_CLOCK.sub(r"\1:\2:\3", cell) for cell in cells]
    text = pd.Series(_year_first(sheet, cells), dtype=object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
        if (rest := dates.isna()).any():
            spelled = pd.to_datetime(text[rest].map(_spell_out), format="mixed", errors="coerce", utc=True)
            dates = pd.concat([dates[~rest], spelled]).sort_index() if not rest.all() else spelled
    bad = dates.isna().to_numpy()
    if bad.any():
        row = int(bad.argmax())
        raise ValueError(
            f"{sheet.where(row)}: {cells[row]!r} is not a date. Write it like 2024-01-31, "
            "or pass --time none to take the rows as evenly spaced"
        )
    utc = bool(re.search(r":\d\d(\.\d+)? ?(z|utc|gmt|[+-]\d\d(:?\d\d)?)$", cells[0], re.IGNORECASE))
    found = dates.dt.tz_localize(None).to_numpy()
    return found if dates.dt.nanosecond.any() else found.astype("datetime64[us]"), utc


def _date_clock_times(cells: list[str]) -> list[str]:
    """Give bare clock times a date, moving to the next day each time the clock wraps round."""
    clock = pd.to_datetime(pd.Series([f"1970-01-01 {cell}" for cell in cells]), format="mixed", errors="coerce")
    days = (clock.diff() < pd.Timedelta(hours=-12)).cumsum().to_numpy().astype("datetime64[D]")
    return [f"{day} {cell}" for day, cell in zip(days, cells, strict=True)]


def _full_year(year: str) -> int:
    """A two-digit year is the latest that is at most ten years ahead."""
    latest = datetime.date.today().year + 10
    return int(year) if len(year) == 4 else latest - (latest - int(year)) % 100


def _spell_out(cell: str) -> str:
    """Rewrite the forms that pandas would refuse or misread: Q1 2024, 2024M01, Jan-24, 31-Jan-58."""
    if quarter := re.fullmatch(r"(?:(\d{4})[- ]?q([1-4])|q([1-4])[- ](\d{4}))", cell, re.IGNORECASE):
        return f"{quarter[1] or quarter[4]}-{3 * int(quarter[2] or quarter[3]) - 2:02}-01"
    if short := re.fullmatch(r"(?:(\d\d?)[- /]?)?([a-z]{3,9})[- /](\d\d)( .*:.*)?", cell, re.IGNORECASE):
        return f"{short[1] or 1} {short[2]} {_full_year(short[3])}{short[4] or ''}"
    # Without a year, pandas would fill in one of its own.
    return re.sub(r"^(\d{4})[mM]", r"\1-", cell) if re.search(r"\d{4}", cell) else ""


def _year_first(sheet: Sheet, cells: list[str]) -> list[str]:
    """Rewrite dates such as 31/01/2024 with the year first, once their order is settled."""
    matches = [_SHORT_DATE.fullmatch(cell) for cell in cells]
    short = [(row, match) for row, match in enumerate(matches) if match]
    if not short:
        return cells
    order = sheet.options.dates
    if order is None:
        # The first cell that can be read only one way settles it; one that disagrees then fails to parse.
        proof = next((match for _, match in short if max(int(match[1]), int(match[3])) > 12), None)
        doubt = next((row for row, match in short if int(match[1]) != int(match[3])), None)
        if proof:
            order = "dmy" if int(proof[1]) > 12 else "mdy"
        elif doubt is None or short[0][1][2] == ".":
            order = "dmy"
        else:
            raise ValueError(
                f"{sheet.where(doubt)}: {cells[doubt]!r} may have the day or the month first. "
                "Pass --dates dmy or --dates mdy"
            )
    day, month = (1, 3) if order == "dmy" else (3, 1)
    return [
        f"{_full_year(match[4])}-{match[month]:0>2}-{match[day]:0>2}{match[5]}" if match else cell
        for cell, match in zip(cells, matches, strict=True)
    ]


def _stated_step(text: str, axis: TimeAxis) -> float:
    match = re.fullmatch(r"(\d*\.?\d*(?:e[+-]?\d+)?) ?([a-z]*)", text.lower())
    units = {"": {"": 1}, "us": _UNITS, "M": _MONTHS}[axis.unit]
    if match and match[2] in units and re.match(r"\.?\d|$", match[1]):
        step = float(match[1] or 1) * units[match[2]]
        if 0 < step < 2**63 and (not axis.unit or step >= 1):
            return round(step) if axis.unit or step.is_integer() else step
    example = "a length of time such as 30s, 15min, 1h, 7d, 1mo or 1y" if axis.unit else "a positive number"
    raise ValueError(f"--step {text}: this time column needs {example}")


def _place(sheet: Sheet, times: np.ndarray, axis: TimeAxis, shared: bool) -> tuple[np.ndarray, TimeAxis]:
    order = np.unique(times, return_index=True)[1] if shared else np.argsort(times, kind="stable")
    offsets = offsets_of(times)
    if sheet.options.step:
        axis = replace(axis, start=times[order[0]].item(), step=_stated_step(sheet.options.step, axis))
        samples = np.rint(offsets / axis.step)
    else:
        samples, axis = _find_axis(sheet, times[order], order, axis)
        samples = samples[np.searchsorted(times[order], times)]
    length = samples.max() + 1
    if length > length_limit(len(times)):
        outlier = order[-1] if np.median(offsets) <= offsets.max() / 2 else order[0]
        raise ValueError(
            f"{sheet.where(outlier)}: this time makes the series {length:,.0f} steps long, over the limit of "
            f"{length_limit(len(times)):,} for {len(times):,} rows. Correct it, or pass a longer --step"
        )
    if not shared and (np.diff(order) < 0).any() and (np.diff(order) > 0).any():
        row = int(np.argmax(np.diff(offsets) < 0)) + 1
        note(f"{sheet.where(row)}: the rows are not in order of time, so they were sorted")
    if axis.slots and axis.unit != "M":
        note(f"{sheet.path}: the times of the week that never have a row are left out (--step keeps them as gaps)")
    return samples.astype(np.int64), axis


def _find_axis(sheet: Sheet, times: np.ndarray, order: np.ndarray, axis: TimeAxis) -> tuple[np.ndarray, TimeAxis]:
    try:
        return find_axis(times, axis)
    except StrayTime as stray:
        raise ValueError(
            f"{sheet.where(order[stray.at])}: this time {stray}. Correct it, or pass --step if it is right"
        ) from None
    except UnevenTimes as uneven:
        where = sheet.where(order[uneven.at])
        if not uneven.gap:
            raise ValueError(
                f"{where}: this time is also on {sheet.where(order[uneven.at - 1]).rpartition(', ')[2]}. "
                "Pass --step to average the rows that share a step, or --time none to take them as they come"
            ) from None
        size, unit = replace(axis, step=uneven.usual).interval()
        raise ValueError(
            f"{where}: uneven time steps: this one is {uneven.gap / uneven.usual:.3g} times the usual "
            f"{f'{size:g} {unit}'.strip()}. Pass --step to move each row to the nearest step of that length, "
            "or --time none to take the rows as evenly spaced"
        ) from None
