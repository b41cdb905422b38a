"""Gaps and forecasts of real series, beside a Kalman smoother that is told their periods. Needs statsmodels."""

import time
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import machine, parser
from statsmodels.datasets import danish_data, elec_equip, interest_inflation, macrodata
from statsmodels.tsa.statespace.structural import UnobservedComponents

import torchlr

# Each period, in samples, with the number of its harmonics.
PERIODS = {
    "sunspots": {11: 1},
    "elnino": {12: 2},
    "co2": {52.1775: 2},
    "tide": {12.4206: 1, 23.9345: 1, 25.8193: 1, 12: 1},
    "equipment": {12: 6},
    "german_prices": {4: 2},
    "danish_money": {4: 2},
}
TASKS = ("scattered", "blocks", "forecast")
BLOCK_STARTS = ((0.22, 0.47, 0.72), (0.12, 0.37, 0.85), (0.3, 0.6, 0.8))
RECORD_SHARES = (1.0, 0.8, 0.65)


class Score(NamedTuple):
    """One series and task. The errors are ratios of RMSE."""

    to_smoother: float
    to_linear: float
    coverage: float
    time_ratio: float


def bundled():
    """Eleven series that statsmodels ships."""
    macro, german = macrodata.load_pandas().data, interest_inflation.load_pandas().data
    series = {name: macro[name] for name in ("unemp", "cpi", "infl", "tbilrate", "realinv", "m1", "realgovt")}
    series |= {"german_prices": german["Dp"], "german_rate": german["R"]}
    series |= {
        "equipment": elec_equip.load_pandas().data.iloc[:, 0],
        "danish_money": danish_data.load_pandas().data["lrm"],
    }
    return {name: column.to_numpy(float) for name, column in series.items()}


def split(series, task, number):
    """The samples that a task covers, and which of them it hides."""
    if task == "forecast":
        series = series[: int(len(series) * RECORD_SHARES[number])]
    size = len(series)
    hidden = np.zeros(size, bool)
    if task == "scattered":
        hidden[1:-1] = np.random.default_rng(number).random(size)[1:-1] < 0.2
    elif task == "blocks":
        for start in BLOCK_STARTS[number]:
            hidden[int(start * size) :][: size // 20] = True
    else:
        hidden[-(size // 10) :] = True
    return series, hidden


def smoother(x, periods):
    """A local linear trend, a stochastic cycle for each period and AR(2) noise, by maximum likelihood."""
    mean, deviation = np.nanmean(x), np.nanstd(x)
    seasons = [{"period": period, "harmonics": harmonics} for period, harmonics in periods.items()]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model = UnobservedComponents((x - mean) / deviation, "lltrend", autoregressive=2, freq_seasonal=seasons or None)
        return model.fit(disp=False).smoother_results.smoothed_forecasts[0] * deviation + mean


def ours(x, steps):
    """The values, and the low and high ends of their intervals, with defaults."""
    known = x[: len(x) - steps]
    fit = torchlr.recover_signal(known)
    if not steps:
        return fit.fill(known), *fit.fill_interval(known)
    return tuple(np.r_[known, part.numpy()] for part in (fit.forecast(steps), *fit.forecast_interval(steps)))


def score(name, series, task, number):
    series, hidden = split(series, task, number)
    x, scored = np.where(hidden, np.nan, series), hidden & np.isfinite(series)
    start = time.perf_counter()
    reference = smoother(x, PERIODS.get(name, {}))
    middle = time.perf_counter()
    values, low, high = ours(x, hidden.sum() * (task == "forecast"))
    seconds, seen = time.perf_counter() - middle, np.isfinite(x)
    linear = np.interp(np.arange(len(x)), np.flatnonzero(seen), x[seen])
    error, *others = (np.sqrt(np.mean((guess - series)[scored] ** 2)) for guess in (values, reference, linear))
    result = Score(
        to_smoother=error / others[0],
        to_linear=error / others[1],
        coverage=((low <= series) & (series <= high))[scored].mean(),
        time_ratio=seconds / (middle - start),
    )
    print(f"{name:14} {task:10} {error:9.4g} {result.to_smoother:9.2f} {result.to_linear:7.2f}", end="")
    print(f" {result.coverage:8.0%} {seconds:8.2f} {result.time_ratio:9.2f}", flush=True)
    return result


def main():
    options = parser(__doc__, device=False)
    options.add_argument("--data", type=Path, help="a folder with series.npz (default: the series in statsmodels)")
    options.add_argument("--split", type=int, choices=range(3), default=0, help="which gaps and which end to hide")
    options.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    args = options.parse_args()
    series = dict(np.load(args.data / "series.npz")) if args.data else bundled()
    walk = np.random.default_rng(0).standard_normal(60).cumsum()
    smoother(walk, {}), ours(walk, 5)  # neither is timed while it imports
    print(machine())
    print(f"{'series':14} {'task':10} {'RMSE':>9} /smoother /linear coverage  seconds /smoother")
    for task in args.tasks:
        scores = [score(name, values.astype(float), task, args.split) for name, values in series.items()]
        to_smoother, to_linear, coverage, time_ratio = np.transpose(scores)
        print(
            f"{task}: {np.median(to_smoother):.2f} of the smoother's error (worst {to_smoother.max():.2f}), at worst "
            f"{to_linear.max():.2f} of linear's; coverage {coverage.mean():.1%}; {np.median(time_ratio):.2f} of the "
            f"smoother's time (worst {time_ratio.max():.2f})\n"
        )


if __name__ == "__main__":
    main()
