"""Figures of a fit, from NumPy arrays. Needs matplotlib, and leaves pyplot and its backend alone."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from torchlr.core.storage import atomic_write
from torchlr.labelled.times import runs

_DATA, _FIT, _GAP = "#44474d", "#1668c1", "#f4a63a"
# More points than this are thinned: they would not show, and drawing them takes minutes.
_MOST_POINTS = 20_000


class Trace(NamedTuple):
    """One series. `fit` and its standard `error` may run on past `observed`, as a forecast."""

    name: str
    observed: np.ndarray
    fit: np.ndarray
    error: np.ndarray | None
    noise: float


def save(figure: Figure, path: Path) -> None:
    with atomic_write(path) as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a label in a script that the font lacks
        figure.savefig(stream, format=path.suffix[1:].lower(), dpi=110)


def series_figure(times: np.ndarray, traces: Sequence[Trace]) -> Figure:
    """Each series in full, beside a close view of its longest gap."""
    figure = Figure((11, 0.6 + 3.2 * len(traces)), layout="constrained")
    rows = figure.subplots(len(traces), 2, squeeze=False, width_ratios=(2, 1))
    for (whole, close), trace in zip(rows, traces, strict=True):
        _draw_series(whole, times, trace, slice(0, len(trace.fit)), size=2)
        title, part = _close_view(trace)
        _draw_series(close, times, trace, part, size=4)
        name = f"{trace.name} (real part)" if np.iscomplexobj(trace.fit) else trace.name
        whole.set_title(name, loc="left", parse_math=False)
        close.set_title(title, loc="left")
    handles, labels = rows[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False, markerscale=3)
    return figure


def matrix_figure(images: Mapping[str, np.ndarray], history: np.ndarray) -> Figure:
    """Matrices on one colour scale, and the residual at each iteration."""
    figure = Figure((3.8 * (len(images) + 1), 3.6), layout="constrained")
    *panels, convergence = figure.subplots(1, len(images) + 1)
    shown = {title: abs(image) if np.iscomplexobj(image) else image for title, image in images.items()}
    low, high = np.nanpercentile(np.concatenate([image.ravel() for image in shown.values()]), (1, 99))
    for axes, (title, image) in zip(panels, shown.items(), strict=True):
        drawn = axes.imshow(image, vmin=low, vmax=high, aspect="auto", interpolation="nearest")
        axes.set_title(f"{title}, magnitude" if np.iscomplexobj(images[title]) else title, loc="left")
        axes.yaxis.set_major_locator(MaxNLocator(integer=True))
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


def _close_view(trace: Trace) -> tuple[str, slice]:
    starts, stops = runs(np.isnan(trace.observed))
    if len(starts):
        longest = np.argmax(stops - starts)
        title, start, stop = "Longest gap", starts[longest], stops[longest]
    else:
        title, start, stop = "The end", len(trace.observed), len(trace.fit)
    margin = max(stop - start, 25)
    return title, slice(max(start - margin, 0), min(stop + margin, len(trace.fit)))


def _draw_series(axes: Axes, times: np.ndarray, trace: Trace, part: slice, size: float) -> None:
    every = np.arange(part.start, part.stop)
    past = every[every < len(trace.observed)]
    missing = np.isnan(trace.observed[past])
    at, seen = _thinned(every), _thinned(past[~missing])
    fit = trace.fit[at].real
    axes.plot(times[seen], trace.observed[seen].real, ".", color=_DATA, markersize=size, label="observed")
    axes.plot(times[at], fit, color=_FIT, linewidth=size / 2.5, label="fit")
    if trace.error is not None:
        # Circular noise puts half of its variance in the real part.
        reach = 1.96 / np.sqrt(2) if np.iscomplexobj(trace.fit) else 1.96
        limits = axes.get_ylim()
        for error, alpha, label in (
            (trace.error[at], 0.35, "95% band of the fit"),
            (np.hypot(trace.error[at], trace.noise), 0.15, "95% band of a measurement"),
        ):
            band = fit - reach * error, fit + reach * error
            axes.fill_between(times[at], *band, color=_FIT, alpha=alpha, linewidth=0, label=label)
        # A forecast's band can grow without limit, and would flatten everything else.
        span, (low, high) = limits[1] - limits[0], axes.get_ylim()
        axes.set_ylim(max(low, limits[0] - span / 2), min(high, limits[1] + span / 2))
    starts, stops = runs(missing)
    half = (times[1] - times[0]) / 2
    longest = np.argsort(starts - stops)[:300]
    for k, (start, stop) in enumerate(zip(past[starts[longest]], past[stops[longest] - 1], strict=True)):
        label = "_nolegend_" if k else "gap"
        axes.axvspan(times[start] - half, times[stop] + half, color=_GAP, alpha=0.3, lw=0, label=label, zorder=0)
    if len(past) < len(every):
        axes.axvline(times[len(trace.observed) - 1], color=_DATA, linestyle=":", label="start of the forecast")
    if times.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    axes.margins(x=0.01)
    axes.spines[["top", "right"]].set_visible(False)


def _thinned(index: np.ndarray) -> np.ndarray:
    if len(index) <= _MOST_POINTS:
        return index
    # A regular stride would alias an oscillation into a slower one.
    return np.sort(np.random.default_rng(0).choice(index, _MOST_POINTS, replace=False))
