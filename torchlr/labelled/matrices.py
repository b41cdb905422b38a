"""Labelled data on their way into `complete`, and into the methods of its fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from torchlr.labelled.containers import Container, library_of, unpack
from torchlr.labelled.labels import Axis, plain_labels
from torchlr.labelled.triplets import TripletColumns, Triplets, as_triplets

Axes = tuple[Axis, Axis]
_FEATURES = ("row_features", "col_features")


@dataclass(frozen=True)
class MatrixInput:
    """The matrix given to `complete`. Data without labels pass through, and have no `axes`.

    Attributes:
        metadata: the labels, for the fit to keep.
        kept: the rows of a long frame that hold a value.
    """

    values: Any
    axes: Axes | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    kept: np.ndarray | None = None

    def alike(self, other: Any, name: str) -> Any:
        """An argument with a value for each entry, such as `mask`, in the order of `values`."""
        container = unpack(other, name) if library_of(other) else None
        other = container.values if container else other
        if self.kept is not None:
            return np.asarray(other)[self.kept] if np.shape(other) == self.kept.shape else other
        if container and self.axes:
            for dim in range(-min(other.ndim, 2), 0):
                order = container.dimensions[dim].axis(self.axes[dim].name).order_of(self.axes[dim], "M", name)
                other = other if order is None else other.take(order, dim)
        return other

    def features(self, features: Any, side: int) -> Any:
        """Features with one row for each row (`side` 0) or column of the matrix, matched by label if both have them."""
        if not library_of(features):
            return features
        name = _FEATURES[side]
        own, values = _labelled_features(features, name, self.metadata.get("triplets", (None, None))[side])
        if self.axes is None:
            return values
        if self.kept is not None:  # a long frame's labels have no order that positions could follow
            return values.take(own.find(self.axes[side].labels or (), lambda _: "M", name), -2)
        order = own.order_of(self.axes[side], "M", name)
        return values if order is None else values.take(order, -2)


def _labelled_features(features: Any, name: str, key: str | None) -> tuple[Axis, np.ndarray]:
    """The labels are in the index, or in the column `key` if the features share that with a long frame."""
    columns = list(getattr(features, "columns", ()))
    keyed = key in columns
    container = unpack(features[[column for column in columns if column != key]] if keyed else features, name)
    values = container.values[:, None] if container.values.ndim == 1 else container.values
    if keyed:
        return Axis("row", len(values), plain_labels(features[key].to_list())), values
    return container.dimensions[-min(container.values.ndim, 2)].axis("row"), values


def matrix_input(M: Any, triplets: TripletColumns = None, features: tuple[Any, Any] = (None, None)) -> MatrixInput:
    """Open `M` if it is labelled. A long frame also gets a row or a column for each label that only `features` have."""
    if (entries := as_triplets(M, triplets, "M")) is not None:
        return _long_input(entries, features)
    if not library_of(M):
        return MatrixInput(M)
    container = unpack(M, "M")
    if container.values.ndim < 2:
        return MatrixInput(container.values)
    axes = _axes(container)
    return MatrixInput(container.values, axes, _metadata(axes, container.dimensions[-2].name))


def _axes(container: Container) -> Axes:
    return container.dimensions[-2].axis("row"), container.dimensions[-1].axis("column")


def _metadata(axes: Axes, row_name: str) -> dict[str, Any]:
    return {"rows": axes[0].labels, "columns": axes[1].labels, "row_name": row_name}


def _long_input(entries: Triplets, features: tuple[Any, Any]) -> MatrixInput:
    def axis(side: int, name: str) -> Axis:
        known = Axis(name, len(entries.labels[side]), entries.labels[side])
        extra = []
        if library_of(features[side]):
            described, _ = _labelled_features(features[side], _FEATURES[side], str(entries.columns[side]))
            extra = [label for label in described.labels or () if label not in known]
        return Axis(name, known.size + len(extra), [*entries.labels[side], *extra])

    axes = axis(0, "row"), axis(1, "column")
    kept = ~np.isnan(entries.values)
    return MatrixInput(
        values=_stored(entries.values, entries.codes, axes),
        axes=axes,
        metadata=_metadata(axes, str(entries.columns[0] or "")) | {"triplets": list(map(str, entries.columns))},
        kept=kept,
    )


def _stored(values: np.ndarray, index: tuple[np.ndarray, ...], axes: Axes) -> Any:
    from scipy import sparse

    kept = ~np.isnan(values)
    return sparse.coo_array((values[kept], (index[0][kept], index[1][kept])), shape=(axes[0].size, axes[1].size))


@dataclass(frozen=True)
class Placed:
    """Labelled data on the rows and columns of a fit.

    Attributes:
        values: shaped like the fit, and sparse for a long frame.
        holes: for a long frame, the row and the column of each value that it lacks.
        filled: the original container, with its holes taken from an array like `values`, or from one for `holes`.
    """

    values: Any
    filled: Callable[[np.ndarray], Any]
    holes: tuple[np.ndarray, np.ndarray] | None = None


def place_matrix(data: Any, axes: Axes, metadata: Mapping[str, Any], name: str) -> Placed:
    """Match a container to a fit by its labels. It may hold only some of the fit's rows and columns, in any order."""
    if (entries := _triplets_of_fit(data, metadata, name)) is not None:
        rows, cols = (axes[side].find(entries.labels[side], lambda _: name)[entries.codes[side]] for side in (0, 1))
        holes = np.isnan(entries.values)

        def filled(new: np.ndarray) -> Any:
            values = entries.values.copy()
            values[holes] = new
            return entries.filled(values)

        return Placed(_stored(entries.values, (rows, cols), axes), filled, (rows[holes], cols[holes]))
    container = unpack(data, name)
    if container.values.ndim < 2:
        raise ValueError(f"{name} must have rows and columns, but has shape {container.values.shape}")
    orders = [axis.order_of(own, name) for axis, own in zip(axes, _axes(container), strict=True)]
    if all(order is None for order in orders):
        return Placed(container.values, container.filled)
    rows, cols = (np.arange(axis.size) if order is None else order for axis, order in zip(axes, orders, strict=True))
    values = np.full((*container.values.shape[:-2], axes[0].size, axes[1].size), np.nan, container.values.dtype)
    values[..., rows[:, None], cols] = container.values
    return Placed(values, lambda new: container.filled(new[..., rows[:, None], cols]))


def excluded_entries(data: Any, axes: Axes, metadata: Mapping[str, Any]) -> Any:
    """The `exclude` of `top`, on the rows and columns of the fit."""
    if not library_of(data):
        return data
    *keys, value = metadata.get("triplets") or [""]
    if keys and set(map(str, getattr(data, "columns", ()))) == set(keys):  # the pairs alone
        data = data.assign(**{value: 1}) if library_of(data) == "pandas" else data.with_columns(**{value: 1})
    placed = place_matrix(data, axes, metadata, "exclude")
    is_mask = placed.holes is None and isinstance(np.asarray(data[:1]).flat[0], bool | np.bool_)
    return placed.values == 1 if is_mask else placed.values


def _triplets_of_fit(data: Any, metadata: Mapping[str, Any], name: str) -> Triplets | None:
    """A frame is long if it has the columns that the fit was made from, and a table if it has the fit's own."""
    names = {str(column): column for column in getattr(data, "columns", ())}
    if metadata.get("triplets") and all(column in names for column in metadata["triplets"]):
        return as_triplets(data, [names[column] for column in metadata["triplets"]], name)
    wide = names and list(names) == list(map(str, metadata.get("columns") or ()))
    return None if wide else as_triplets(data, None, name)


def new_input(data: Any, side: int, axes: Axes, metadata: Mapping[str, Any]) -> MatrixInput:
    """New rows (`side` 0) or columns for `fold_in`, with their other axis matched to the fit's by label."""
    name, fixed = ("rows", "cols")[side], axes[1 - side]
    if not library_of(data):
        return MatrixInput(data, metadata={f"{fixed.name}s": fixed.labels} if fixed.labels else {})
    entries = _triplets_of_fit(data, metadata, name)
    if entries is not None:
        new = Axis(axes[side].name, len(entries.labels[side]), entries.labels[side])
    elif len(dimensions := unpack(data, name).dimensions) < 2:
        raise ValueError(f"{name} must have rows and columns; make a Series a frame with .to_frame()")
    else:
        new = dimensions[side - 2].axis(axes[side].name)
    axes = (fixed, new) if side else (new, fixed)
    kept = {key: metadata[key] for key in ("triplets",) if key in metadata}
    values = place_matrix(data, axes, metadata, name).values
    return MatrixInput(values, axes, _metadata(axes, metadata.get("row_name", "")) | kept)
