"""`torchlr signal`: one or more series with gaps, or a signal of several dimensions."""

from __future__ import annotations

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import torchlr
from torchlr.cli import say
from torchlr.cli.arguments import check_outputs, limited, read_options
from torchlr.cli.fitting import Holdout, Task, fit_and_report, some_of
from torchlr.cli.summary import MODE_PARAMETERS, describe, outlier_list
from torchlr.files import Series, read_series, write_series
from torchlr.files.data import Bounds, check_cells, note
from torchlr.files.readers import read_grid
from torchlr.files.writers import check_writable, write_grid
from torchlr.labelled.times import runs

if TYPE_CHECKING:
    from torchlr.results.result import Result

# A forecast is scored on the end of the record, of which a fit must be left at least the rest.
_MOST_FORECAST = 1 / 3


def run(args: Namespace) -> None:
    check_outputs(args, args.file)
    if args.ndim == 1:
        fit_and_report(Signal(read_series(args.file, read_options(args), together=args.channels), args), args)
    else:
        fit_and_report(Grid(args), args)


class Samples(Task):
    """What series and grids share. The first axis of `x` lists signals, and a lone one is solved without it."""

    def __init__(self, x: np.ndarray, names: list[str], args: Namespace) -> None:
        self.args, self.names = args, names
        self.x = x if len(x) > 1 or args.channels else x[0]
        self.batch = x.shape[:1] if len(x) > 1 and not args.channels else ()
        self.seen = ~np.isnan(self.x)
        self.values = self.x[self.seen]

    def solve(self, x: np.ndarray | None = None, **options: Any) -> Result:
        args = self.args
        return torchlr.recover_signal(
            self.x if x is None else x, channels=args.channels, ndim=args.ndim, window=args.window, **options
        )

    def figure(self, result: Result) -> Any:
        return result.plot(self.x, forecast=self.args.forecast)

    def _without(self, hidden: np.ndarray) -> np.ndarray:
        x = self.x.copy()
        x[self.seen] = np.where(hidden, np.nan, self.values)
        return x

    def _gap_holdout(self, hidden: np.ndarray, baseline: str, guesses: np.ndarray) -> Holdout:
        x = self._without(hidden)
        return Holdout(
            solve=partial(self.solve, x),
            predict=lambda result: result.fill(x)[self.seen][hidden],
            truth=self.values[hidden],
            baseline=baseline,
            guesses=guesses[self.seen][hidden],
        )

    def _outliers(self, result: Result) -> np.ndarray:
        from torchlr.results.pictures import outlier_mask

        return outlier_mask(result, self.seen)

    def _filled(self, result: Result) -> tuple[np.ndarray, Bounds | None]:
        """The values to write for the samples of the record, and their intervals if those were asked for."""
        args = self.args
        kept = self.seen & ~self._outliers(result) if args.replace_outliers else self.seen
        x = np.where(kept, self.x, np.nan)
        assert result.signal is not None

        def bounded(values: np.ndarray) -> np.ndarray:
            return np.where(kept, x, limited(values, args))

        values = limited(result.signal.numpy(), args) if args.denoise else bounded(result.fill(x))
        if not args.interval:
            return values, None
        low, high = result.fill_interval(x, args.interval)
        return values, (bounded(low), bounded(high))

    def _summary(self, result: Result, step: float) -> dict[str, Any]:
        modes = _modes(result, step)
        parts = [
            {"observed": int(self.seen[index].sum()), **describe(result, index), "modes": modes.get(index, [])}
            for index in np.ndindex(self.batch)
        ]
        summary: dict[str, Any]
        if self.batch:
            summary = {"series": [{"name": name, **part} for name, part in zip(self.names, parts, strict=True)]}
        else:
            summary = ({"channels": self.names} if self.args.channels else {}) | parts[0]
        if result.outliers is None:
            return summary
        assert result.signal is not None
        flagged = self._outliers(result)
        series, *index = np.nonzero(flagged.reshape(len(self.names), *self.x.shape[-self.args.ndim :]))
        places = {"series": [self.names[k] for k in series], **self._places(index)}
        return summary | {"outliers": outlier_list(places, self.x[flagged], result.signal.numpy()[flagged])}

    def _places(self, index: Sequence[np.ndarray]) -> dict[str, list[Any]]:
        """What to call the samples at this index."""
        return {"index": np.transpose(index).tolist()}


class Signal(Samples):
    """Series along one axis."""

    def __init__(self, series: Series, args: Namespace) -> None:
        super().__init__(series.values, series.names, args)
        self.series = series
        check_cells((len(series.values), args.forecast), "the forecast", "ask for a shorter one")
        for path in args.out:
            rows, columns = series.table_shape(args.forecast)
            check_writable(path, (rows, 3 * columns))

    def holdouts(self, fraction: float, rng: np.random.Generator) -> dict[str, Holdout]:
        # Runs as long as the series' own gaps are hidden, since lone samples are far easier to fill.
        hidden = np.concatenate([_hide_runs(seen, fraction, rng) for seen in np.atleast_2d(self.seen)])
        gaps = self._gap_holdout(hidden, "linear interpolation", _interpolated(self._without(hidden)))
        return {"holdout": gaps} | (self._forecast_holdout() if self.args.forecast else {})

    def _forecast_holdout(self) -> dict[str, Holdout]:
        steps = max(min(self.args.forecast, int(_MOST_FORECAST * self.x.shape[-1])), 1)
        past, future, seen = self.x[..., :-steps], self.x[..., -steps:], self.seen[..., -steps:]
        if not seen.any() or np.isnan(past).all(-1).any():
            say(f"warning: the forecast is not scored, for want of values in or before the last {steps} samples")
            return {}
        holdout = Holdout(
            solve=partial(self.solve, past),
            predict=lambda result: result.forecast(steps).numpy()[seen],
            truth=future[seen],
            baseline="last value",
            guesses=np.broadcast_to(_interpolated(past)[..., -1:], future.shape)[seen],
        )
        return {"forecast": holdout}

    def metadata(self) -> dict[str, Any]:
        layout = {"long": asdict(self.series.long)} if self.series.long else {}
        return {"names": self.names, "time": self.series.axis and asdict(self.series.axis)} | layout

    def summary(self, result: Result) -> dict[str, Any]:
        step, unit = self.series.axis.interval() if self.series.axis else (1, "samples")
        return {"length": self.x.shape[-1], "step": step, "unit": unit} | self._summary(result, step)

    def _places(self, index: Sequence[np.ndarray]) -> dict[str, list[Any]]:
        axis = self.series.axis
        return {"time": axis.labels(self.series.times()[index[0]]) if axis else index[0].tolist()}

    def name_place(self, *index: int) -> str | None:
        *channel, sample = index
        of_channel = f" of {self.names[channel[0]]}" if channel else ""
        return f"sample {self._places([np.array([sample])])['time'][0]}{of_channel}"

    def write(self, path: Path, result: Result) -> None:
        values, bounds = self._filled(result)
        if self.args.forecast:
            ahead, bounds_ahead = forecast_of(result, self.args)
            values = np.concatenate([values, ahead], -1)
            if bounds and bounds_ahead:
                bounds = (
                    np.concatenate([bounds[0], bounds_ahead[0]], -1),
                    np.concatenate([bounds[1], bounds_ahead[1]], -1),
                )
        write_series(path, replace(self.series, values=np.atleast_2d(values), bounds=bounds))

    def figure(self, result: Result) -> Any:
        from torchlr.results.pictures import DRAWN_SERIES

        if len(self.names) > DRAWN_SERIES:
            note(f"the plot shows the first {DRAWN_SERIES} of {len(self.names)} series (--columns chooses)")
        return super().figure(result)


class Grid(Samples):
    """Signals of `--ndim` dimensions, from an array file."""

    def __init__(self, args: Namespace) -> None:
        if args.forecast:
            raise ValueError("--forecast needs --ndim 1. Pad the array with NaN where it is to go on")
        x = read_grid(args.file, read_options(args), args.ndim)
        super().__init__(x, Series.default_names(len(x)), args)
        for path in args.out:
            check_writable(path, self.x.shape)

    def holdouts(self, fraction: float, rng: np.random.Generator) -> dict[str, Holdout]:
        hidden = some_of(len(self.values), fraction, rng)
        means = np.nanmean(self._without(hidden), tuple(range(-self.args.ndim, 0)), keepdims=True)
        return {"holdout": self._gap_holdout(hidden, "the mean", np.broadcast_to(means, self.x.shape))}

    def metadata(self) -> dict[str, Any]:
        return {"ndim": self.args.ndim}

    def summary(self, result: Result) -> dict[str, Any]:
        return {"shape": list(self.x.shape[-self.args.ndim :])} | self._summary(result, 1)

    def write(self, path: Path, result: Result) -> None:
        write_grid(path, *self._filled(result))


def forecast_of(result: Result, args: Namespace) -> tuple[np.ndarray, Bounds | None]:
    """The `--forecast`, and its `--interval` if that was asked for."""
    values = limited(result.forecast(args.forecast).numpy(), args)
    if not args.interval:
        return values, None
    low, high = result.forecast_interval(args.forecast, args.interval)
    return values, (limited(low.numpy(), args), limited(high.numpy(), args))


def _interpolated(x: np.ndarray) -> np.ndarray:
    samples = np.arange(x.shape[-1])
    rows = (np.zeros_like(row) if np.isnan(row).all() else row for row in np.atleast_2d(x))
    lines = [np.interp(samples, samples[~np.isnan(row)], row[~np.isnan(row)]) for row in rows]
    return np.reshape(lines, x.shape)


def _hide_runs(seen: np.ndarray, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """A mask over the observed samples. The first and the last stay, so that nothing is extrapolated."""
    count = int(seen.sum())
    inner = max(count - 2, 0)
    wanted = min(round(fraction * count), inner)
    starts, stops = runs(~seen)
    # Where most samples are missing, hiding a lone one already opens a gap of the usual length.
    if not len(starts) or not wanted or count < len(seen) / 2:
        return np.pad(some_of(inner, wanted / max(inner, 1), rng), 1)[:count]
    lengths = rng.choice(np.minimum(stops - starts, max(wanted // 4, 1)), wanted)
    ends = np.minimum(np.cumsum(lengths), wanted)
    lengths = np.diff(ends[: np.searchsorted(ends, wanted) + 1], prepend=0)
    # Each run goes in after a random number of kept samples.
    kept_before = np.sort(rng.integers(inner - wanted + 1, size=len(lengths)))
    hidden = np.zeros(count, bool)
    hidden[1 + np.repeat(kept_before, lengths) + np.arange(wanted)] = True
    return hidden


def _modes(result: Result, step: float) -> dict[tuple[int, ...], list[dict[str, Any]]]:
    """The modes of each series, in the units of the time column."""
    try:
        modes = result.modes(step)
    except ValueError as error:
        say(f"warning: {error}")
        return {}

    def parameters(part: Any, index: tuple[int, ...], k: int) -> dict[str, Any]:
        """Each is a number, or a list with one for each axis or channel."""
        return {name: getattr(part, name)[index][..., k].tolist() for name in MODE_PARAMETERS}

    def mode(index: tuple[int, ...], k: int) -> dict[str, Any]:
        period = (1 / modes.frequency[index][..., k].double().abs()).tolist()
        errors = modes.stderr and parameters(modes.stderr, index, k)
        return {"period": period, **parameters(modes, index, k), "stderr": errors}

    return {index: [mode(index, k) for k in range(int(modes.count[index]))] for index in np.ndindex(*modes.count.shape)}
