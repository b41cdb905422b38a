"""Labelled inputs and outputs on their way into `identify`, and into the methods of its system."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchlr.labelled.containers import Dimension, library_of, unpack
from torchlr.labelled.labels import Axis
from torchlr.labelled.series import on_grid, time_dimension, time_grid


@dataclass(frozen=True)
class Channels:
    """Signals with time along the last axis of `values`. Data without labels pass through."""

    values: Any
    names: Axis | None = None
    time: Dimension | None = None

    def ordered_as(self, names: Axis | None, name: str) -> Any:
        """The values, with their channels in the order of those that a system was fitted to."""
        order = self.names.order_of(names, "the system", name) if names and self.names else None
        return self.values if order is None else self.values.take(order, -2)


def record_input(u: Any, y: Any = None) -> tuple[Channels, Channels]:
    """The inputs and the outputs on the times of u. A time that y lacks is a gap in it."""
    inputs, outputs = _channels(u, "u"), _channels(y, "y")
    time = inputs.time or outputs.time
    if time is None:
        return inputs, outputs
    if inputs.time and outputs.time:
        order = time.axis("time").order_of(outputs.time.axis("time"), "y", "u")
        if order is not None:
            outputs = Channels(on_grid(outputs.values, -1, order, time.size, np.nan), outputs.names)
    samples = time_grid(time, "u" if inputs.time else "y")[0]
    if len(samples) and samples.max() >= len(samples):
        before = np.argsort(samples)[np.argmax(np.diff(np.sort(samples)) > 1)]
        raise ValueError(f"the record skips the time after {time.index[before]}, and u may have no gaps: fill it first")

    def in_order(part: Channels) -> Channels:
        if (np.diff(samples) == 1).all() or np.shape(part.values)[-1:] != samples.shape:
            return part
        return Channels(np.asarray(part.values)[..., np.argsort(samples)], part.names)

    return in_order(inputs), in_order(outputs)


def _channels(data: Any, name: str) -> Channels:
    """Time is the dimension that says so; or else the longer one of a frame, and the last of a DataArray."""
    if not library_of(data) or not (container := unpack(data, name)).values.ndim:
        return Channels(data)
    shape, time = container.values.shape, time_dimension(container)
    if time is None:
        time = len(shape) - 1 if library_of(data) == "xarray" else int(np.argmax(shape))
    others = [dimension for k, dimension in enumerate(container.dimensions) if k != time]
    names = others[-1].axis("channel") if others else None
    return Channels(np.moveaxis(container.values, time, -1), names, container.dimensions[time])
