"""The evenly spaced axis of a series, and how to find it from times that may skip some of its steps."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

# How far from the grid a time may lie, in steps: enough for rounded times and a logger's jitter.
_SLACK = 0.1
# Data may imply an axis this long for free, and beyond it only in proportion to the values they hold.
FREE_LENGTH = 1_000_000
LENGTH_PER_VALUE = 1_000
MAX_LENGTH = 200_000_000
# Monthly data may be stamped near the month's middle or its last working day, which wander by up to this many days.
_WANDERING_DAYS = 5
_WEEK = {"us": 7 * 86400 * 10**6, "ns": 7 * 86400 * 10**9}
# Days of the month or year are a schedule if they are this far apart, and each is seen this often on average.
_SCHEDULE_SPACING, _SCHEDULE_REPEATS = 5, 2.5
# Part of the week is closed if the rest is this full, and chance is e^this times less likely to have left it empty.
_OPEN_SHARE, _CLOSED_EVIDENCE = 0.6, 5
# A few times are stray if they lie this many times the others' span away from them, and this many steps.
_STRAY_SHARE, _STRAY_SPANS, _STRAY_STEPS = 0.05, 3, 100


@dataclass(frozen=True)
class TimeAxis:
    """Evenly spaced times: sample k is at `start + k * step`, unless `slots` names the only times that count.

    `unit` is "" for plain numbers. Otherwise times count from 1970 in "us" (microseconds), "ns" or "M" (months),
    and a monthly sample falls on `day`, or on the month's last day if that comes first.

    With months, `slots` are the days, from the first of each step, that have a sample, and `day` is that of sample 0.
    With other dates they are the steps of each week that have one, counted from `start`.
    """

    name: str
    start: float
    step: float
    unit: Literal["", "us", "ns", "M"] = ""
    day: int = 1
    utc: bool = False
    slots: list[int] | None = None

    def times(self, samples: np.ndarray) -> np.ndarray:
        if self.unit == "M":
            days = self.slots or [self.day]
            steps, slot = np.divmod(samples + days.index(self.day), len(days))
            months = (self.start + steps * self.step).astype("datetime64[M]")
            last = (months + (int(self.step) if self.slots else 1)).astype("datetime64[D]") - 1
            return np.minimum(months.astype("datetime64[D]") + (np.array(days)[slot] - 1), last)
        if self.slots:
            weeks, slot = np.divmod(samples, len(self.slots))
            samples = weeks * (_WEEK[self.unit] // self.step) + np.array(self.slots)[slot]
        if not self.unit:
            return self.start + samples * self.step
        elapsed = samples * self.step if isinstance(self.step, int) else np.rint(samples * self.step).astype(np.int64)
        return (int(self.start) + elapsed).astype(f"datetime64[{self.unit}]")

    def samples(self, times: np.ndarray) -> np.ndarray:
        """The sample number of each date, duration or number, or -1 where it lies between two."""
        steps = (_counts(times, self.unit) - self.start) / self.step
        if self.unit == "M" and self.slots:
            first = int(np.floor(steps.min()) - 1) * len(self.slots)
            near = np.arange(first, int(steps.max() + 1) * len(self.slots))
            days, grid = times.astype("datetime64[D]"), self.times(near)
            found = np.searchsorted(grid, days).clip(max=len(near) - 1)
            return np.where(grid[found] == days, near[found], -1)
        samples = np.where(np.abs(steps - np.rint(steps)) <= _SLACK, np.rint(steps), -1).astype(np.int64)
        if not self.slots:
            return samples
        weeks, step = np.divmod(samples, _WEEK[self.unit] // self.step)
        return np.where(np.isin(step, self.slots), weeks * len(self.slots) + np.searchsorted(self.slots, step), -1)

    def labels(self, times: np.ndarray) -> list[str]:
        if not self.unit:
            return [f"{time:.15g}" if isinstance(time, float) else str(time) for time in times.tolist()]
        units = ("D", "s", "ms", "us", "ns")[self.utc :]
        exact = (times.astype(f"datetime64[{unit}]") for unit in units)
        coarsest = next(rounded for rounded in exact if (rounded == times).all())
        return np.datetime_as_string(coarsest, timezone="UTC" if self.utc else "naive").tolist()

    def interval(self) -> tuple[float, str]:
        """The step, in the unit that people would give it."""
        if self.unit not in _WEEK:
            return self.step / len(self.slots) if self.slots else self.step, "months" if self.unit else ""
        seconds, working = self.step / (1e6 if self.unit == "us" else 1e9), "working " * bool(self.slots)
        for name, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
            if seconds >= size:
                return seconds / size, working + name
        return seconds, working + "seconds"


class UnevenTimes(ValueError):
    """Sorted times lie on no grid. The one `at` this position comes `gap` after the last, where `usual` is usual."""

    def __init__(self, at: int, gap: float, usual: float) -> None:
        super().__init__("the times are not evenly spaced")
        self.at, self.gap, self.usual = at, gap, usual


class StrayTime(ValueError):
    """The sorted time `at` this position lies so many `steps` from all but a few others, as a mistyped year does."""

    def __init__(self, at: int, steps: float) -> None:
        super().__init__(f"lies {steps:,.0f} steps from the others")
        self.at = at


def count_dates(dates: np.ndarray, name: str, utc: bool, monthly: bool | None = None) -> tuple[np.ndarray, TimeAxis]:
    """Dates or durations as numbers, and an axis in their unit, whose start and step are still to be set."""
    axis = TimeAxis(name=name, start=0, step=1)
    if dates.dtype.kind == "M":
        distinct = np.unique(dates)
        months, days = distinct.astype("datetime64[M]"), distinct.astype("datetime64[D]")
        day = (days - months).astype(int) + 1
        if monthly is None:
            once_a_month = np.ptp(day) <= _WANDERING_DAYS and len(np.unique(months)) == len(months)
            monthly = bool(once_a_month and not (np.diff(days).astype(int) == 28).all())
        at_end = (days + 1).astype("datetime64[M]") != months
        usual = 31 if at_end.all() else int(np.median(day))
        unit: Any = "us" if (distinct.astype("datetime64[us]") == distinct).all() else "ns"
        axis = replace(axis, unit="M", day=usual) if monthly else replace(axis, unit=unit, utc=utc)
    return _counts(dates, axis.unit), axis


def _counts(times: np.ndarray, unit: str) -> np.ndarray:
    """Dates in their unit since 1970, durations in seconds, and numbers as they are."""
    if times.dtype.kind == "M":
        return times.astype(f"datetime64[{unit or 'us'}]").astype(np.int64)
    return times / np.timedelta64(1, "s") if times.dtype.kind == "m" else times


def offsets_of(counts: np.ndarray) -> np.ndarray:
    """From the earliest. Differences of whole numbers can pass 2^63, which unsigned arithmetic survives."""
    offsets = counts - counts.min()
    return (offsets.view(np.uint64) if counts.dtype == np.int64 else offsets).astype(float)


def find_axis(counts: np.ndarray, axis: TimeAxis) -> tuple[np.ndarray, TimeAxis]:
    """The sample number of each of the sorted `counts`, as a float, and the axis that they lie on."""
    offsets, axis = offsets_of(counts), replace(axis, start=counts[0].item())
    if axis.unit or "year" in axis.name.casefold():
        _check_strays(offsets)
    if axis.unit in _WEEK and (schedule := _schedule(dates := counts.astype(f"datetime64[{axis.unit}]"), axis)):
        return schedule.samples(dates).astype(float), schedule
    try:
        step = find_step(offsets, axis)
    except UnevenTimes as uneven:  # such as Mondays, Wednesdays and Fridays
        day = _WEEK.get(axis.unit, 0) // 7
        if not (day and uneven.gap and not (offsets % day).any() and _open_slots(offsets / day, 7)):
            raise
        step = day
    samples = np.rint(offsets / step)
    if counts.dtype.kind == "i" and abs(step - round(step)) * samples[-1] <= _SLACK * step * bool(axis.unit):
        step = round(step)
    axis = replace(axis, step=step)
    if axis.unit in _WEEK and not _WEEK[axis.unit] % step and (slots := _open_slots(samples, _WEEK[axis.unit] // step)):
        axis = replace(axis, slots=slots)
        samples = axis.samples(dates).astype(float)
    return samples, axis


def _check_strays(offsets: np.ndarray) -> None:
    gaps, few = np.diff(offsets), max(1, int(_STRAY_SHARE * len(offsets)))
    if len(gaps) < 2 * few + 2 or not (usual := np.median(gaps)):
        return
    span = offsets[-1 - few] - offsets[few] + 2 * few * usual
    for k in np.flatnonzero(gaps > max(_STRAY_SPANS * span, _STRAY_STEPS * usual))[:1].tolist():
        raise StrayTime(k if k < few else k + 1, gaps[k] / usual)


def _schedule(dates: np.ndarray, axis: TimeAxis) -> TimeAxis | None:
    """The axis of dates that keep to some days of the month or of the year, and so to no even step."""
    days = dates.astype("datetime64[D]")
    gaps = np.diff(days).astype(int)
    if not len(gaps) or not gaps.all() or np.gcd.reduce(gaps) >= _SCHEDULE_SPACING:
        return None
    for unit, months, last in (("M", 1, 31), ("Y", 12, 366)):
        firsts = days.astype(f"datetime64[{unit}]")
        day, at_end = (days - firsts).astype(int) + 1, (days + 1).astype(firsts.dtype) != firsts
        slots = np.unique(day[~at_end]).tolist()
        if at_end.any() and day[at_end].max() > max(slots, default=0):
            slots.append(last)
        if 1 < len(slots) <= len(days) / _SCHEDULE_REPEATS and min(np.diff(slots)) >= _SCHEDULE_SPACING:
            start, first = firsts[0].astype("datetime64[M]").astype(int).item(), slots[np.searchsorted(slots, day[0])]
            return replace(axis, unit="M", start=start, step=months, day=first, utc=False, slots=slots)
    return None


def _open_slots(samples: np.ndarray, week: float) -> list[int] | None:
    """The steps of the week that have samples, if the others are closed: they hold a whole day, and not by chance."""
    slots, length = np.unique(samples % week), samples[-1] + 1
    if week < 7 or length < 1.5 * week or np.diff(slots, append=week).max() - 1 < week / 7:
        return None
    opened = length // week * len(slots) + (slots < length % week).sum()

    def entropy(ones: float, among: float) -> float:
        return -sum(part * math.log(part / among) for part in (ones, among - ones) if part)

    price = math.lgamma(week + 1) - math.lgamma(len(slots) + 1) - math.lgamma(week - len(slots) + 1)
    evidence = entropy(len(samples), length) - entropy(len(samples), opened) - price
    return slots.astype(int).tolist() if evidence > _CLOSED_EVIDENCE and len(samples) > _OPEN_SHARE * opened else None


def find_step(offsets: np.ndarray, axis: TimeAxis) -> float:
    """The step of the grid that the sorted `offsets`, which start at 0, lie on."""
    gaps = np.diff(offsets)
    if not len(gaps):
        return 1
    if not gaps.all():
        raise UnevenTimes(at=int(np.argmin(gaps)) + 1, gap=0, usual=gaps.max())
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    regular = np.abs(gaps / usual - 1) <= 2 * _SLACK
    # A few short gaps among regular ones are stray times, not a finer grid that is mostly empty.
    base = usual if regular.mean() >= 0.75 else np.median(gaps[gaps <= (1 + 3 * _SLACK) * gaps.min()])
    near = gaps[np.abs(gaps / base - 1) <= 3 * _SLACK]
    candidates = [base, near.mean()]
    if regular.mean() < 0.75 and not axis.unit and not (gaps % 1).any() and len(gaps) >= 20:
        candidates.append(1.0)  # sample numbers, too sparse for any two to be neighbours
    for guess in candidates:
        counts = np.maximum(np.rint(gaps / guess), 1)
        samples = np.concatenate([[0], np.cumsum(counts)])
        for step in (float(f"{guess:.9g}") if not axis.unit else guess, offsets[-1] / samples[-1]):
            if np.abs(offsets / step - samples).max() <= _SLACK:
                return float(step)
    k = int(np.argmax(np.abs(gaps / base - np.maximum(np.rint(gaps / base), 1)) > _SLACK / 2))
    raise UnevenTimes(at=k + 1, gap=gaps[k], usual=base)


def runs(mask: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of true values starts and stops."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def length_limit(held: int) -> int:
    """The longest axis that `held` values may imply."""
    return min(max(FREE_LENGTH, LENGTH_PER_VALUE * held), MAX_LENGTH)
