"""Labelled data on their way into `complete`, and into the methods of its fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchlr.labelled.categories import find_categories, unpack_mixed
from torchlr.labelled.containers import Container, Dimension, library_of, unpack
from torchlr.labelled.labels import Axis, column_labels
from torchlr.labelled.matching import described, for_each_row, matched, positions_among, recalled, transposed
from torchlr.labelled.triplets import TripletColumns, Triplets, as_triplets

Axes = tuple[Axis, Axis]
_NAMES = ("row_name", "col_name")
_FEATURES = ("row_features", "col_features")


@dataclass(frozen=True)
class MatrixInput:
    """The matrix given to `complete`. Data without labels pass through, and have no `axes`.

    Attributes:
        metadata: the labels, for the fit to keep.
        dimensions: those of a table or a DataArray.
        entries: those of a long frame.
        sources: where categories became several columns, the column of `dimensions` that each came from.
    """

    values: Any
    axes: Axes | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    dimensions: Sequence[Dimension] = ()
    entries: Triplets | None = None
    sources: np.ndarray | None = None

    def alike(self, other: Any, name: str) -> Any:
        """An argument with a value for each entry, such as `mask`, in the order of `values`."""
        if self.entries is not None and np.ndim(other):
            kept = ~np.isnan(self.entries.values)
            if library_of(other):
                return self._at_entries(self.entries, other, name)[kept]
            return np.asarray(other)[kept] if np.shape(other) == kept.shape else other
        if library_of(other):
            container = unpack(other, name)
            other = matched(container, self.dimensions, name, "M") if self.dimensions else container.values
        if self.sources is not None and np.shape(other)[-1:] == (self.dimensions[-1].size,):
            return np.asarray(other)[..., self.sources]
        return other

    def _at_entries(self, entries: Triplets, other: Any, name: str) -> np.ndarray:
        """A labelled argument at each row of a long frame: it is a column beside them, a long frame, or a table."""
        columns = list(getattr(other, "columns", ()))
        rest = [column for column in columns if column not in entries.columns[:2]]
        if len(rest) == 1 and len(columns) == 3:
            given = as_triplets(other, [*entries.columns[:2], *rest], name)
            assert given is not None
            axes = _entry_axes(given)
            rows, cols = (axes[k].find(entries.labels[k], lambda _: "M", name)[entries.codes[k]] for k in (0, 1))
            own, wanted = (
                np.ravel_multi_index(index, [axis.size for axis in axes]) for index in (given.codes, (rows, cols))
            )
            if np.array_equal(own, wanted):
                return given.values
            own, lines = np.unique(own, return_index=True)
            if len(own) < len(given.values) or not np.isin(wanted, own).all():
                raise ValueError(f"{name} must have one line for each pair of {entries.columns[:2]} that M has")
            return given.values[lines[np.searchsorted(own, wanted)]]
        if len(other.shape) == 1:
            return for_each_row(other, entries.lines, name, "M")
        sides = zip(entries.columns, entries.labels, strict=False)
        table = [Dimension(str(key or ""), len(labels), np.array(labels, object)) for key, labels in sides]
        return matched(unpack(other, name), table, name, "M")[entries.codes]

    def places_in(self, axes: Axes, metadata: Mapping[str, Any]) -> tuple[list[np.ndarray | None], bool]:
        """Where each row, and each column, is in an earlier fit with these `axes`; and whether that is the transpose.

        A new one is at -1, and None says that all are in place. Without labels, new ones come last.
        """
        names = [metadata.get(name) for name in _NAMES]
        transpose = len(set(names)) == 2 and names[::-1] == [self.metadata.get(name) for name in _NAMES]
        shape = self.values.shape[-2:] if hasattr(self.values, "shape") else np.shape(self.values)[-2:]
        own = self.axes or [Axis(axis.name, size, None) for axis, size in zip(axes, shape, strict=False)]
        places = [
            old.places_of(new, "M", "init") for old, new in zip(axes[:: -1 if transpose else 1], own, strict=False)
        ]
        if places and all(found is not None and found.max(initial=-1) < 0 for found in places):
            raise ValueError(
                "init has none of M's rows and columns: check the labels, or pass init=(fit.left, fit.right)"
            )
        return places, transpose

    def as_table(self, other: Any, name: str) -> Any:
        """An argument with a value for every row and column, in their order."""
        if self.entries is None or self.axes is None or not library_of(other):
            return self.alike(other, name) if library_of(other) else other
        return matched(unpack(other, name), _dimensions(self.axes, self.metadata), name, "M")

    def features(self, features: Any, side: int, name: str = "") -> Any:
        """Features with one row for each row (`side` 0) or column of the matrix, matched by label if both have them."""
        if not library_of(features):
            return features
        name = name or _FEATURES[side]
        key = self.metadata.get("triplets", [self.metadata.get(name) for name in _NAMES])[side]
        own, values = _labelled_features(features, name, key)
        if self.axes is None:
            return values
        if self.entries is not None:  # a long frame's labels have no order that positions could follow
            return values.take(own.find(self.axes[side].labels or (), lambda _: "M", name), -2)
        order = own.order_of(self.axes[side], "M", name)
        return values if order is None else values.take(order, -2)


def _labelled_features(features: Any, name: str, key: str | None) -> tuple[Axis, np.ndarray]:
    """The labels are in the index, or in the column `key` if the features share that with a long frame."""
    columns = list(getattr(features, "columns", ()))
    keyed = key in columns
    container = unpack(features[[column for column in columns if column != key]] if keyed else features, name)
    if key and container.values.ndim == 2 and container.dimensions[1].name == key:
        container = replace(container, values=container.values.T, dimensions=container.dimensions[::-1])
    values = container.values[:, None] if container.values.ndim == 1 else container.values
    if keyed:
        return Axis("row", len(values), column_labels(features[key])), values
    return container.dimensions[-min(container.values.ndim, 2)].axis("row"), values


def matrix_input(M: Any, triplets: TripletColumns = None, features: tuple[Any, Any] = (None, None)) -> MatrixInput:
    """Open `M` if it is labelled. A long frame also gets a row or a column for each label that only `features` have."""
    if (entries := as_triplets(M, triplets, "M")) is not None:
        return _long_input(entries, features)
    if not library_of(M):
        return MatrixInput(M)
    categories = find_categories(M)
    container = unpack_mixed(M, categories, "M")
    if container.values.ndim < 2:
        return MatrixInput(container.values)
    axes = _axes(container)
    *batch, rows, cols = container.dimensions
    metadata = _metadata(axes, (rows.name, cols.name)) | ({"batch": described(batch)} if batch else {})
    if container.sources:
        columns, sources = container.sources
        if not len(sources):
            raise ValueError("M has no column of numbers, nor one whose categories repeat and differ")
        return MatrixInput(
            container.values, axes, metadata | {"categories": categories}, (rows, columns), None, sources
        )
    return MatrixInput(container.values, axes, metadata, container.dimensions)


def _axes(container: Container) -> Axes:
    return container.dimensions[-2].axis("row"), container.dimensions[-1].axis("column")


def _entry_axes(entries: Triplets) -> Axes:
    rows, cols = entries.labels
    return Axis("row", len(rows), rows), Axis("column", len(cols), cols)


def _metadata(axes: Axes, names: Sequence[Any]) -> dict[str, Any]:
    return {"rows": axes[0].labels, "columns": axes[1].labels, "row_name": names[0], "col_name": names[1]}


def _dimensions(axes: Axes, metadata: Mapping[str, Any], batch: Sequence[int] = ()) -> list[Dimension]:
    """Those of the data that a fit was made from."""
    sides = [[metadata.get(name) or "", axis.labels] for name, axis in zip(_NAMES, axes, strict=True)]
    return [*recalled(metadata.get("batch"), batch), *recalled(sides, [axis.size for axis in axes])]


def _long_input(entries: Triplets, features: tuple[Any, Any]) -> MatrixInput:
    def axis(side: int) -> Axis:
        known, extra = _entry_axes(entries)[side], []
        if library_of(features[side]):
            listed, _ = _labelled_features(features[side], _FEATURES[side], str(entries.columns[side]))
            extra = [label for label in listed.labels or () if label not in known]
        return Axis(known.name, known.size + len(extra), [*entries.labels[side], *extra])

    axes = axis(0), axis(1)
    return MatrixInput(
        values=_stored(entries.values, entries.codes, axes),
        axes=axes,
        metadata=_metadata(axes, [str(key or "") for key in entries.columns])
        | {"triplets": list(map(str, entries.columns))},
        entries=entries,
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
        ahead: for a series, how many samples the data go on for after the fit's end.
        filled: the original container, with its holes taken from an array like `values`, or from one for `holes`.
    """

    values: Any
    filled: Callable[[np.ndarray], Any]
    holes: tuple[np.ndarray, np.ndarray] | None = None
    ahead: int = 0

    def completed(self, values: np.ndarray, forecast: Any) -> Any:
        """`filled`, from the values of the fit and a tensor of those `ahead` of it, if any."""
        return self.filled(values if forecast is None else np.concatenate([values, forecast.numpy(force=True)], -1))


def place_matrix(
    data: Any,
    axes: Axes,
    metadata: Mapping[str, Any],
    name: str,
    batch: Sequence[int] = (),
    fills_categories: bool = True,
) -> Placed:
    """Match a container to a fit by its labels. It may hold only some of the fit's rows and columns, in any order."""
    if (entries := _triplets_of_fit(data, metadata, name)) is not None:
        rows, cols = (axes[side].find(entries.labels[side], lambda _: name)[entries.codes[side]] for side in (0, 1))
        holes = np.isnan(entries.values)

        def filled(new: np.ndarray) -> Any:
            values = entries.values.copy()
            values[holes] = new
            return entries.filled(values)

        return Placed(_stored(entries.values, (rows, cols), axes), filled, (rows[holes], cols[holes]))
    container = unpack_mixed(data, metadata.get("categories", {}), name, fills_categories)
    if container.values.ndim < 2:
        raise ValueError(f"{name} must have rows and columns, but has shape {container.values.shape}")
    container = _as_fitted(container, axes, metadata, name, batch)
    leading = container.values.shape[:-2]
    if len(leading) == len(batch) and "batch" in metadata:
        problems = positions_among(container.dimensions[:-2], _dimensions(axes, metadata, batch)[:-2], name)
        leading = tuple(batch)
    else:
        problems = list(map(np.arange, leading))
    orders = [axis.order_of(own, name) for axis, own in zip(axes, _axes(container), strict=True)]
    if all(order is None for order in orders) and all(map(np.array_equal, problems, map(np.arange, leading))):
        return Placed(container.values, container.filled)
    rows, cols = (np.arange(axis.size) if order is None else order for axis, order in zip(axes, orders, strict=True))
    values = np.full((*leading, axes[0].size, axes[1].size), np.nan, container.values.dtype)
    values[index := np.ix_(*problems, rows, cols)] = container.values
    return Placed(values, lambda new: container.filled(new[index]))


def _as_fitted(
    container: Container, axes: Axes, metadata: Mapping[str, Any], name: str, batch: Sequence[int]
) -> Container:
    """With its dimensions in the order of the fit's."""
    wanted = _dimensions(axes, metadata, batch)
    return transposed(container, wanted, name, "the fit") if container.values.ndim <= len(wanted) else container


def excluded_entries(data: Any, axes: Axes, metadata: Mapping[str, Any], batch: Sequence[int] = ()) -> Any:
    """The `exclude` of `top`, on the rows and columns of the fit."""
    if not library_of(data):
        return data
    *keys, value = metadata.get("triplets") or [""]
    if keys and set(map(str, getattr(data, "columns", ()))) == set(keys):  # the pairs alone
        data = data.assign(**{value: 1}) if library_of(data) == "pandas" else data.with_columns(**{value: 1})
    placed = place_matrix(data, axes, metadata, "exclude", batch)
    is_mask = placed.holes is None and isinstance(np.asarray(data[:1]).flat[0], bool | np.bool_)
    return placed.values == 1 if is_mask else placed.values


def _triplets_of_fit(data: Any, metadata: Mapping[str, Any], name: str) -> Triplets | None:
    """A frame is long if it has the columns that the fit was made from, and a table if it has the fit's own."""
    names = {str(column): column for column in getattr(data, "columns", ())}
    if metadata.get("triplets") and all(column in names for column in metadata["triplets"]):
        return as_triplets(data, [names[column] for column in metadata["triplets"]], name)
    wide = names and list(names) == list(map(str, metadata.get("columns") or ()))
    return None if wide or metadata.get("categories") else as_triplets(data, None, name)


def new_input(data: Any, side: int, axes: Axes, metadata: Mapping[str, Any], batch: Sequence[int] = ()) -> MatrixInput:
    """New rows (`side` 0) or columns for `fold_in`, with their other axis matched to the fit's by label."""
    name, fixed = ("rows", "cols")[side], axes[1 - side]
    if not library_of(data):
        return MatrixInput(data, metadata={f"{fixed.name}s": fixed.labels} if fixed.labels else {})
    entries = _triplets_of_fit(data, metadata, name)
    if entries is not None:
        new = _entry_axes(entries)[side]
    elif (container := unpack_mixed(data, metadata.get("categories", {}), name)).values.ndim < 2:
        raise ValueError(f"{name} must have rows and columns; make a Series a frame with .to_frame()")
    else:
        new = _as_fitted(container, axes, metadata, name, batch).dimensions[side - 2].axis(axes[side].name)
    axes = (fixed, new) if side else (new, fixed)
    kept = {key: metadata[key] for key in ("triplets", "batch", "categories") if key in metadata}
    values = place_matrix(data, axes, metadata, name, batch).values
    names = [metadata.get(name, "") for name in _NAMES]
    return MatrixInput(values, axes, _metadata(axes, names) | kept, _dimensions(axes, metadata, batch))
