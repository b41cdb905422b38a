"""The labels of a fit's rows and columns, as they are kept in its metadata and looked up there."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

Label = str | int | float
_UNKNOWN, _REPEATED = -1, -2
_DURATION = re.compile(r"(?:(-?\d+) days?,? \+?)?(\d\d?)(:\d\d:\d\d(\.\d+)?)")


def plain_labels(labels: Any) -> list[Label]:
    """Labels as JSON can hold them: text and numbers stay as they are, and dates and durations become text."""
    if isinstance(labels, np.ndarray) and labels.dtype.kind in "Mm":
        coarse = labels.astype(f"{labels.dtype.kind}8[us]")
        rest = np.where(np.isnat(labels), 0, (labels - coarse).astype("m8[ns]").astype(np.int64))
        return list(map(_with_nanoseconds, map(_plain, coarse.tolist()), rest.tolist()))
    labels = labels.tolist() if isinstance(labels, np.ndarray) else labels
    return [label if type(label) in (str, int) else _plain(label) for label in labels]


def column_labels(column: Any) -> list[Label]:
    """Those in a pandas or Polars column, or in an index. Polars would round its times to Python's microseconds."""
    if getattr(column.dtype, "time_unit", None) == "ns":
        labels = plain_labels(column.to_numpy())
        return in_utc(labels) if getattr(column.dtype, "time_zone", None) else labels
    return plain_labels(column.to_list())


def in_utc(dates: list[Label]) -> list[Label]:
    """The labels of dates without a zone, as those of the same dates in UTC."""
    return [f"{date}{'' if ':' in str(date) else 'T00:00:00'}+00:00" for date in dates]


def _with_nanoseconds(label: Any, nanoseconds: int) -> Label:
    """The text of a date or a duration, continued past its microseconds as pandas would."""
    if not nanoseconds:
        return label
    return f"{label}{'' if ':' in label else 'T00:00:00'}{'' if '.' in label else '.000000'}{nanoseconds:03}"


def _key(label: Label) -> str:
    """The text by which labels are compared. A duration has one, whether pandas or Python spelled it."""
    text = str(label)
    if ":" in text and (duration := _DURATION.fullmatch(text)):
        return f"{duration[1] or 0} days {duration[2]:0>2}{duration[3]}"
    return text


def _plain(label: Any) -> Label:
    if isinstance(label, np.generic):
        return plain_labels(np.array([label]))[0]
    if isinstance(label, float) and np.isfinite(label):
        return int(label) if label.is_integer() else label
    if isinstance(label, tuple):
        return " ".join(map(str, plain_labels(label)))
    if isinstance(label, datetime.datetime) and label.tzinfo:
        return label.astimezone(datetime.UTC).isoformat()
    return label.isoformat().removesuffix("T00:00:00") if isinstance(label, datetime.date) else str(label)


class Axis:
    """Rows or columns, known by their labels or, with none, by their number from 0.

    Labels are compared as text, so that 7 finds the "7" of a fit made from a file.
    """

    def __init__(self, name: str, size: int, labels: Sequence[Label] | None) -> None:
        self.name, self.size, self.labels = name, size, labels

    @classmethod
    def of_fit(cls, metadata: Mapping[str, Any], name: str, size: int) -> Axis:
        """The axis "row" or "column" of a fit. Metadata are the user's to change, so they are not trusted."""
        labels = metadata.get(f"{name}s")
        return cls(name, size, labels if isinstance(labels, list) and len(labels) == size else None)

    def array(self) -> np.ndarray:
        return np.array(range(self.size) if self.labels is None else self.labels, object)

    @cached_property
    def _positions(self) -> dict[str, int]:
        positions: dict[str, int] = {}
        for position, label in enumerate(map(_key, self.labels or ())):
            positions[label] = _REPEATED if label in positions else position
        return positions

    def _position(self, label: str) -> int:
        if self.labels is not None:
            return self._positions.get(label, _UNKNOWN)
        return int(label) if label.isdecimal() and int(label) < self.size else _UNKNOWN

    def __contains__(self, label: Label) -> bool:
        return self._position(_key(label)) != _UNKNOWN

    def find(
        self, labels: Sequence[Label], where: Callable[[int], str], owner: str = "the fit", *, or_new: bool = False
    ) -> np.ndarray:
        """The position of each label; with `or_new`, -1 for one that the axis lacks.

        For an error, `where(k)` says where the k-th label came from.
        """
        found = np.array([self._position(_key(label)) for label in labels], np.int64)
        for k in np.flatnonzero(found == _REPEATED if or_new else found < 0)[:1].tolist():
            if found[k] == _REPEATED:
                raise ValueError(f"{where(k)}: several {self.name}s of {owner} are labelled {labels[k]!r}")
            known = f"such as {self.labels[0]!r}" if self.labels else f"from 0 to {self.size - 1}"
            raise ValueError(f"{where(k)}: {owner} has no {self.name} {labels[k]!r}, only those {known}")
        return found

    def positions(self, positions: Any, labels: Any, keywords: tuple[str, str], or_new: bool = False) -> Any:
        """The positions that a caller gave, or those of the labels given instead, in the same shape."""
        if (positions is None) == (labels is None):
            raise TypeError(f"pass either {keywords[0]}, which are positions, or {keywords[1]}")
        if labels is None:
            return positions
        if isinstance(labels, tuple):  # one label of a MultiIndex
            labels = _plain(labels)
        elif isinstance(labels, list) and labels and isinstance(labels[0], tuple):
            labels = plain_labels(labels)
        labels = column_labels(labels) if hasattr(getattr(labels, "dtype", None), "time_unit") else labels
        labels = np.asarray(labels, object if isinstance(labels, list) else None)
        return self.find(plain_labels(labels.ravel()), lambda _: keywords[1], or_new=or_new).reshape(labels.shape)

    def order_of(self, other: Axis, name: str, owner: str = "the fit") -> np.ndarray | None:
        """Where each row or column of `other` lies on this axis, or None if they pair off as they stand."""
        own, others = (list(map(_key, axis.labels or range(axis.size))) for axis in (self, other))
        # Numbers from 0 are a frame's default index, so they are labels if the other side has them in another order.
        unlabelled = (self.labels is None or other.labels is None) and set(own) != set(others)
        if own == others or (unlabelled and other.size == self.size):
            return None
        if other.labels is None and not set(others) <= set(own if self.labels else ()):
            raise ValueError(f"{name} has {other.size} {self.name}s, but {owner} has {self.size}")
        return self.find(other.labels or range(other.size), lambda _: name, owner)

    def places_of(self, other: Axis, name: str, owner: str) -> np.ndarray | None:
        """`order_of`, where `other` may also have new rows or columns, which are at -1."""
        unlabelled = self.labels is None or other.labels is None
        if self.labels == other.labels and self.size >= other.size:
            return None
        places = self.find(other.labels or range(other.size), lambda _: name, owner, or_new=True)
        return None if unlabelled and self.size == other.size and (places < 0).all() else places
