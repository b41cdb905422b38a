"""`torchlr signal`: one or more series with gaps."""

from __future__ import annotations

import math
from argparse import Namespace
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import torchlr
from torchlr.cli import say
from torchlr.cli.arguments import check_outputs, read_options
from torchlr.cli.fitting import fit_and_report, some_of
from torchlr.cli.summary import MODE_PARAMETERS, describe
from torchlr.files import Series, read_series, write_series
from torchlr.files.data import check_cells, note
from torchlr.labelled.times import runs

if TYPE_CHECKING:
    from torchlr.results.result import Result

_DRAWN_SERIES = 6
_MOST_BANDED = 2**21


def run(args: Namespace) -> None:
    check_outputs(args, args.file)
    series = read_series(args.file, read_options(args))
    check_cells((len(series.values), args.forecast), "the forecast", "ask for a shorter one")
    fit_and_report(Signal(series, args), args)


class Signal:
    """A single series is solved without a batch dimension, so that its saved fit has none."""

    baseline = "linear interpolation"

    def __init__(self, series: Series, args: Namespace) -> None:
        self.series, self.args = series, args
        self.seen = ~np.isnan(series.values)
        self.values = series.values[self.seen]
        self.batch = () if len(series.values) == 1 else series.values.shape[:1]

    def solve(self, keep: np.ndarray | None, **options: Any) -> Result:
        x = self.series.values if keep is None else self._without(~keep)
        return torchlr.recover_signal(x.reshape(*self.batch, -1), window=self.args.window, **options)

    def hide(self, fraction: float, rng: np.random.Generator) -> np.ndarray:
        """Hide runs as long as the series' own gaps, since lone samples are far easier to fill."""
        return np.concatenate([_hide_runs(seen, fraction, rng) for seen in self.seen])

    def guesses(self, result: Result, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        samples = np.arange(self.seen.shape[1])
        lines = [np.interp(samples, samples[~np.isnan(x)], x[~np.isnan(x)]) for x in self._without(hidden)]
        return self._fit(result, 0)[self.seen][hidden], np.array(lines)[self.seen][hidden]

    def metadata(self) -> dict[str, Any]:
        return {"names": self.series.names, "time": self.series.axis and asdict(self.series.axis)}

    def summary(self, result: Result) -> dict[str, Any]:
        step, unit = self.series.axis.interval() if self.series.axis else (1, "samples")
        modes = _modes(result, step)
        parts = [
            {"observed": int(seen.sum()), **describe(result, index), "modes": modes.get(index, [])}
            for seen, index in zip(self.seen, np.ndindex(self.batch), strict=True)
        ]
        summary = {"length": self.seen.shape[1], "step": step, "unit": unit}
        if not self.batch:
            return summary | parts[0]
        return summary | {"series": [{"name": n, **part} for n, part in zip(self.series.names, parts, strict=True)]}

    def write(self, path: Path, result: Result) -> None:
        values = self._fit(result, self.args.forecast)
        if not self.args.denoise:
            values[:, : self.seen.shape[1]][self.seen] = self.values
        write_series(path, replace(self.series, values=values))

    def plot(self, path: Path, result: Result) -> None:
        from torchlr import plots

        fit = self._fit(result, self.args.forecast)
        samples = np.arange(fit.shape[1])
        errors = self._errors(result, samples)
        noise = result.noise.reshape(-1).tolist()
        traces = list(map(plots.Trace, self.series.names, self.series.values, fit, errors, noise))
        if len(traces) > _DRAWN_SERIES:
            note(f"{path} shows the first {_DRAWN_SERIES} of {len(traces)} series (--columns chooses)")
        times = replace(self.series, values=fit).times()
        plots.save(plots.series_figure(times, traces[:_DRAWN_SERIES]), path)

    def _without(self, hidden: np.ndarray) -> np.ndarray:
        x = self.series.values.copy()
        x[self.seen] = np.where(hidden, np.nan, self.values)
        return x

    def _fit(self, result: Result, forecast: int) -> np.ndarray:
        assert result.signal is not None
        parts = [result.signal, result.forecast(forecast)] if forecast else [result.signal]
        return np.concatenate([part.numpy() for part in parts], -1).reshape(len(self.seen), -1)

    def _errors(self, result: Result, samples: np.ndarray) -> list[np.ndarray | None]:
        """The standard error of each fitted sample, from the Cramer-Rao bound at the fit."""
        try:
            if len(samples) * len(self.seen) > _MOST_BANDED:
                raise ValueError(f"there are over {_MOST_BANDED:,} samples")
            variance = torchlr.crb(self.seen.reshape(*self.batch, -1), result, samples=samples).pointwise
        except ValueError as error:
            say(f"warning: the plot has no error band: {error}")
            return [None] * len(self.seen)
        assert variance is not None
        return list(variance.sqrt().reshape(len(self.seen), -1).numpy())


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

    def mode(at: tuple[int, ...]) -> dict[str, Any]:
        values, errors = (
            part and {name: float(getattr(part, name)[at]) for name in MODE_PARAMETERS}
            for part in (modes, modes.stderr)
        )
        frequency = abs(float(modes.frequency[at]))
        return {"period": 1 / frequency if frequency else math.inf, **(values or {}), "stderr": errors}

    return {
        index: [mode((*index, k)) for k in range(int(modes.count[index]))] for index in np.ndindex(*modes.count.shape)
    }
