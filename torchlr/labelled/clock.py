"""Where the local clock is put forward or back, along a series whose samples are evenly spaced in elapsed time."""

from bisect import bisect_left
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from torchlr.labelled.times import TimeAxis

_DAY = timedelta(days=1)
_YEARS_AHEAD = 10  # of the record, for forecasts


def clock_changes(axis: TimeAxis, zone: tzinfo, length: int) -> tuple[np.ndarray, float] | None:
    """The changes (k, 2), and the samples in a day; None if the clock never moves by a whole number of samples.

    Each row is a sample, starting with 0, and by how many samples the clock is ahead from there on.
    """
    if axis.slots or axis.unit not in ("us", "ns"):
        return None
    tick = 1e-6 if axis.unit == "us" else 1e-9
    start, step = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=axis.start * tick), axis.step * tick
    day = _DAY.total_seconds() / step

    def offset(sample: int) -> float:
        return ((start + timedelta(seconds=sample * step)).astimezone(zone).utcoffset() or timedelta()).total_seconds()

    def first_change(before: int, after: int) -> int:
        return before + bisect_left(range(before, after), True, key=lambda sample: offset(sample) != offset(before))

    if not 2 <= day <= length:  # no pattern within the day shows
        return None
    weeks = range(0, length + int(366 * _YEARS_AHEAD * day), int(7 * day))
    samples = [
        0,
        *(first_change(week, week + weeks.step) for week in weeks if offset(week) != offset(week + weeks.step)),
    ]
    ahead = [round((offset(sample) - offset(0)) / step) for sample in samples]
    return (np.array([samples, ahead]).T, day) if any(ahead) else None
