"""Figures of a fit, from NumPy arrays. Needs matplotlib, and leaves pyplot and its backend alone."""

from __future__ import annotations

import io
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchlr.core.storage import atomic_write
from torchlr.labelled.times import runs

_DATA, _FIT, _GAP, _PREDICTED, _OUTLIER = "#44474d", "#1668c1", "#b9bec7", "#c2410c", "#d10f6b"
# More points than this are thinned: they would not show, and drawing them takes minutes.
_MOST_POINTS = 20_000
_MOST_GAPS = 300


class Picture(Figure):
    """A figure that a notebook shows, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()


@dataclass(frozen=True, kw_only=True)
class Trace:
    """One series. `predicted` and its band are the data with the gaps filled, and may run on as a forecast."""

    name: str
    observed: np.ndarray | None
    outliers: np.ndarray
    fit: np.ndarray
    predicted: np.ndarray
    low: np.ndarray
    high: np.ndarray

    @property
    def missing(self) -> np.ndarray:
        return np.zeros(len(self.fit), bool) if self.observed is None else np.isnan(self.observed)


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a label in a script that the font lacks
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=110)


def series_figure(times: np.ndarray, traces: Sequence[Trace]) -> Figure:
    """Each series in full, beside a close view of its longest gap."""
    figure = Picture((11, 0.6 + 3.2 * len(traces)), layout="constrained")
    rows = figure.subplots(len(traces), 2, squeeze=False, width_ratios=(2, 1))
    for (whole, close), trace in zip(rows, traces, strict=True):
        _draw_series(whole, times, trace, slice(0, len(trace.predicted)), size=2)
        title, part = _close_view(trace)
        _draw_series(close, times, trace, part, size=4)
        name = f"{trace.name} (real part)" if np.iscomplexobj(trace.fit) else trace.name
        whole.set_title(name, loc="left", parse_math=False)
        close.set_title(title, loc="left")
    handles, labels = rows[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, markerscale=2)
    return figure


def matrix_figure(images: Mapping[str, np.ndarray], history: np.ndarray, outliers: np.ndarray | None = None) -> Figure:
    """Matrices on one colour scale, with the `outliers` of the first marked, and the residual at each iteration."""
    figure = Picture((3.8 * (len(images) + 1), 3.6), layout="constrained")
    *panels, convergence = figure.subplots(1, len(images) + 1)
    shown = {title: abs(image) if np.iscomplexobj(image) else image for title, image in images.items()}
    first, *others = shown.values()
    ordinary = [first if outliers is None else first[~outliers], *others]
    low, high = np.nanpercentile(np.concatenate([image.ravel() for image in ordinary]), (1, 99))
    for axes, (title, image) in zip(panels, shown.items(), strict=True):
        drawn = axes.imshow(image, vmin=low, vmax=high, aspect="auto", interpolation="nearest")
        axes.set_title(f"{title}, magnitude" if np.iscomplexobj(images[title]) else title, loc="left")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if outliers is not None and outliers.any():
        rows, cols = np.nonzero(outliers)
        panels[0].plot(cols, rows, "x", color=_OUTLIER, markersize=4, label="outlier")
        figure.legend(loc="outside lower left", frameon=False)
    figure.colorbar(drawn, ax=panels[-1])
    convergence.semilogy(np.arange(1, len(history) + 1), np.maximum(history, 1e-17), ".-", color=_FIT)
    # At least a decade, or the last digits of a settled residual would look like a struggle.
    bottom, top = convergence.get_ylim()
    convergence.set_ylim(min(bottom, top / 4), max(top, bottom * 4))
    convergence.set(xlabel="iteration", ylabel="relative residual")
    convergence.set_title("Convergence", loc="left")
    for axes in (*panels, convergence):
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure


def simulation_figure(times: np.ndarray, names: Sequence[str], measured: np.ndarray, simulated: np.ndarray) -> Figure:
    """A system's measured and simulated outputs, one above another."""
    figure = Picture((11, 0.6 + 2.8 * len(names)), layout="constrained")
    panels = figure.subplots(len(names), squeeze=False, sharex=True)[:, 0]
    at = _thinned(np.arange(len(times)))
    for axes, name, points, curve in zip(panels, names, measured, simulated, strict=True):
        axes.plot(times[at], points[at], ".", color=_DATA, markersize=3, label="measured")
        axes.plot(times[at], curve[at], color=_FIT, linewidth=1, label="simulated")
        axes.set_title(name, loc="left", parse_math=False)
        _finish_time_axes(axes, times)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _close_view(trace: Trace) -> tuple[str, slice]:
    starts, stops = runs(trace.missing)
    if len(starts):
        longest = np.argmax(stops - starts)
        title, start, stop = "Longest gap", starts[longest], stops[longest]
    else:
        title, start, stop = "The end", len(trace.fit), len(trace.predicted)
    margin = max(stop - start, 25)
    return title, slice(max(start - margin, 0), min(stop + margin, len(trace.predicted)))


def _draw_series(axes: Axes, times: np.ndarray, trace: Trace, part: slice, size: float) -> None:
    every = np.arange(part.start, part.stop)
    past = every[every < len(trace.fit)]
    missing = trace.missing[past]
    if trace.observed is not None:
        seen, marked = _thinned(past[~missing]), _thinned(past[trace.outliers[past]])
        axes.plot(times[seen], trace.observed[seen].real, ".", color=_DATA, markersize=size, label="observed")
        if trace.outliers.any():
            axes.plot(times[marked], trace.observed[marked].real, "x", color=_OUTLIER, ms=size + 2, label="outlier")
    at = _thinned(past)
    axes.plot(times[at], trace.fit[at].real, color=_FIT, linewidth=size / 3, label="sum of the modes")
    _draw_predictions(axes, times, trace, every, size)
    starts, stops = runs(missing)
    half = (times[1] - times[0]) / 2
    longest = np.argsort(starts - stops)[:_MOST_GAPS]
    for k, (start, stop) in enumerate(zip(past[starts[longest]], past[stops[longest] - 1], strict=True)):
        label = "_nolegend_" if k else "gap"
        axes.axvspan(times[start] - half, times[stop] + half, color=_GAP, alpha=0.3, lw=0, label=label, zorder=0)
    if len(past) < len(every):
        axes.axvline(times[len(trace.fit) - 1], color=_DATA, linestyle=":", label="start of the forecast")
    _finish_time_axes(axes, times)


def _finish_time_axes(axes: Axes, times: np.ndarray) -> None:
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.margins(x=0.01)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_predictions(axes: Axes, times: np.ndarray, trace: Trace, every: np.ndarray, size: float) -> None:
    """The fills and the forecast, each joined to the samples on either side of it."""
    unseen = np.pad(trace.missing, (0, len(trace.predicted) - len(trace.fit)), constant_values=True)
    if not unseen.any():
        return
    at = _thinned(every)
    joined = np.convolve(unseen, np.ones(3))[1:-1][at] > 0
    predicted = np.where(joined, trace.predicted[at].real, np.nan)
    axes.plot(times[at], predicted, color=_PREDICTED, linewidth=size / 2.5, label="fill and forecast")
    limits = axes.get_ylim()
    band = trace.low[at].real, trace.high[at].real
    axes.fill_between(times[at], *band, joined.tolist(), color=_PREDICTED, alpha=0.2, linewidth=0, label="95% band")
    # A forecast's band can grow without limit, and would flatten everything else.
    span, (low, high) = limits[1] - limits[0], axes.get_ylim()
    axes.set_ylim(max(low, limits[0] - span / 2), min(high, limits[1] + span / 2))


def _thinned(index: np.ndarray) -> np.ndarray:
    if len(index) <= _MOST_POINTS:
        return index
    # A regular stride would alias an oscillation into a slower one.
    return np.sort(np.random.default_rng(0).choice(index, _MOST_POINTS, replace=False))
