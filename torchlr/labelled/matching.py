"""Where two labelled inputs meet: dimensions are paired by name, and their entries by label."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from torchlr.labelled.containers import Container, Dimension, library_of, unpack


def pair_dimensions(own: Sequence[Dimension], wanted: Sequence[Dimension], name: str, owner: str) -> list[int]:
    """Which of the `wanted` dimensions each of `own` is. Those that no name or label places come last, in order."""
    names = [dimension.name for dimension in wanted]
    places = {k: names.index(one.name) for k, one in enumerate(own) if one.name and names.count(one.name) == 1}
    if len(own) == 1 < len(wanted) and not places and own[0].index is not None:
        axis = own[0].axis("")
        for k, dimension in enumerate(wanted):
            if dimension.index is not None and all(label in axis for label in dimension.axis("").labels or ()):
                places = {0: k}
    free, rest = [k for k in range(len(wanted)) if k not in places.values()], set(range(len(own))) - set(places)
    guessed = dict(zip(sorted(rest, reverse=True), reversed(free), strict=False))
    clashes = (
        own[k].name and names[place] and (own[k].index is None or wanted[place].index is None)
        for k, place in guessed.items()
    )
    if len(guessed) < len(rest) or len(set(places.values())) < len(places) or any(clashes):
        found, known = ([dimension.name or "unnamed" for dimension in side] for side in (own, wanted))
        raise ValueError(f"{name} has the dimensions {found}, but {owner} has {known}: rename them, or pass an array")
    return [(places | guessed)[k] for k in range(len(own))]


def transposed(container: Container, wanted: Sequence[Dimension], name: str, owner: str) -> Container:
    """The container with its dimensions in the order of those that they pair with. It is filled in its own."""
    order = np.argsort(pair_dimensions(container.dimensions, wanted, name, owner))
    return Container(
        values=container.values.transpose(order),
        dimensions=tuple(container.dimensions[k] for k in order),
        filled=lambda new: container.filled(new.transpose(np.argsort(order))),
    )


def matched(container: Container, wanted: Sequence[Dimension], name: str, owner: str) -> np.ndarray:
    """The values, laid out to broadcast against the `owner`, each of whose labels the container must have."""
    places, values = pair_dimensions(container.dimensions, wanted, name, owner), container.values
    for k, (own, place) in enumerate(zip(container.dimensions, places, strict=True)):
        noun = wanted[place].name or ("column" if place == len(wanted) - 1 > 0 else "row")
        broadcasts = own.size == 1 and own.index is None
        if not (broadcasts or own.is_same(wanted[place])):
            order = own.axis(noun).order_of(wanted[place].axis(noun), owner, name)
            values = values if order is None else values.take(order, k)
    return np.expand_dims(values.transpose(np.argsort(places)), tuple(set(range(len(wanted))) - set(places)))


def for_each_row(other: Any, rows: Dimension, name: str, owner: str) -> np.ndarray:
    """An argument with a value for each row of a long frame, matched by its index if it has one."""
    values = matched(unpack(other, name), [rows], name, owner) if library_of(other) else np.asarray(other)
    if values.shape != (rows.size,):
        raise ValueError(
            f"{name} has shape {values.shape}, but needs a value for each of the {rows.size} rows of {owner}"
        )
    return values


def described(dimensions: Sequence[Dimension]) -> list[list]:
    """Dimensions as a fit's metadata hold them."""
    return [[dimension.name, dimension.axis("").labels] for dimension in dimensions]


def recalled(description: object, sizes: Sequence[int]) -> list[Dimension]:
    """The inverse of `described`. Metadata are the user's to change, so they are not trusted."""
    if not isinstance(description, list) or len(description) != len(sizes):
        description = [["", None]] * len(sizes)
    return [
        Dimension(str(name), size, np.array(labels, object) if labels and len(labels) == size else None)
        for (name, labels), size in zip(description, sizes, strict=True)
    ]


def positions_among(own: Sequence[Dimension], wanted: Sequence[Dimension], name: str) -> list[np.ndarray]:
    """For dimensions that are paired in order, where each entry of `own` lies in the fit's."""
    positions = []
    for one, other in zip(own, wanted, strict=True):
        order = other.axis(other.name or "column").order_of(one.axis(other.name or "column"), name)
        positions.append(np.arange(other.size) if order is None else order)
    return positions
