"""The evenly spaced axis of a series, and how to find it from times that may skip some of its steps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

# How far from the grid a time may lie, in steps: enough for rounded times and a logger's jitter.
_SLACK = 0.1
# Data may imply an axis this long for free, and beyond it only in proportion to the values they hold.
FREE_LENGTH = 1_000_000
LENGTH_PER_VALUE = 1_000
MAX_LENGTH = 200_000_000
# Monthly data may be stamped near the month's middle or its last working day, which wander by up to this many days.
_WANDERING_DAYS = 5


@dataclass(frozen=True)
class TimeAxis:
    """Evenly spaced times: sample k is at `start + k * step`.

    `unit` is "" for plain numbers. Otherwise times count from 1970 in "us" (microseconds) or "M" (months),
    and a monthly sample falls on `day`, or on the month's last day if that comes first.
    """

    name: str
    start: float
    step: float
    unit: Literal["", "us", "M"] = ""
    day: int = 1
    utc: bool = False

    def times(self, samples: np.ndarray) -> np.ndarray:
        counts = self.start + samples * self.step
        if self.unit == "M":
            months = counts.astype("datetime64[M]")
            last = (months + 1).astype("datetime64[D]") - 1
            return np.minimum(months.astype("datetime64[D]") + (self.day - 1), last)
        return counts.astype("datetime64[us]") if self.unit else counts

    def samples(self, dates: np.ndarray) -> np.ndarray:
        """The sample number of each date or duration, or -1 where it lies between two."""
        steps = (_counts(dates, self.unit) - self.start) / self.step
        return np.where(np.abs(steps - np.rint(steps)) <= _SLACK, np.rint(steps), -1).astype(np.int64)

    def labels(self, times: np.ndarray) -> list[str]:
        if not self.unit:
            return [f"{time:.15g}" if isinstance(time, float) else str(time) for time in times.tolist()]
        units = ("s", "ms", "us") if self.utc else ("D", "s", "ms", "us")
        exact = (times.astype(f"datetime64[{unit}]") for unit in units)
        coarsest = next(rounded for rounded in exact if (rounded == times).all())
        return np.datetime_as_string(coarsest, timezone="UTC" if self.utc else "naive").tolist()

    def interval(self) -> tuple[float, str]:
        """The step, in the unit that people would give it."""
        if self.unit != "us":
            return self.step, "months" if self.unit else ""
        seconds = self.step / 1e6
        for name, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
            if seconds >= size:
                return seconds / size, name
        return seconds, "seconds"


class UnevenTimes(ValueError):
    """Sorted times lie on no grid. The one `at` this position comes `gap` after the last, where `usual` is usual."""

    def __init__(self, at: int, gap: float, usual: float) -> None:
        super().__init__("the times are not evenly spaced")
        self.at, self.gap, self.usual = at, gap, usual


def count_dates(dates: np.ndarray, name: str, utc: bool, monthly: bool | None = None) -> tuple[np.ndarray, TimeAxis]:
    """Dates or durations as numbers, and an axis in their unit, whose start and step are still to be set."""
    axis = TimeAxis(name=name, start=0, step=1)
    if dates.dtype.kind == "M":
        months, days = dates.astype("datetime64[M]"), dates.astype("datetime64[D]")
        day = (days - months).astype(int) + 1
        if monthly is None:
            once_a_month = np.ptp(day) <= _WANDERING_DAYS and len(np.unique(months)) == len(months)
            monthly = bool(once_a_month and not (np.diff(days).astype(int) == 28).all())
        at_end = (days + 1).astype("datetime64[M]") != months
        usual = 31 if at_end.all() else int(np.median(day))
        axis = replace(axis, unit="M", day=usual) if monthly else replace(axis, unit="us", utc=utc)
    return _counts(dates, axis.unit), axis


def _counts(dates: np.ndarray, unit: str) -> np.ndarray:
    """Dates in months or microseconds since 1970, and durations in seconds."""
    if dates.dtype.kind == "m":
        return dates / np.timedelta64(1, "s")
    return dates.astype(f"datetime64[{unit or 'us'}]").astype(np.int64)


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
