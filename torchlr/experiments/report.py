"""From trials to tables with standard errors, and a figure."""

import csv
import math
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchlr.core.storage import atomic_write
from torchlr.experiments.config import AXES, BOUND, Config

Row = dict[str, Any]


class Outcome(NamedTuple):
    """One curve at one point of one trial: ||X||^2 and the squared error. A bound has NaN for the rest."""

    signal: float
    error: float
    iterations: float
    converged: float


@dataclass(frozen=True)
class Report:
    """What an experiment found; it prints as its tables.

    Attributes:
        rows: a dict for each point and curve, as in table.csv.
        gains: a dict for each point and pair in `compare`, as in gains.csv.
        table: the path of table.csv.
        figure: the path of figure.png, or None without matplotlib.
    """

    rows: list[Row]
    gains: list[Row]
    table: Path
    figure: Path | None

    def __str__(self) -> str:
        axis = next(iter(self.rows[0]))

        def line(name: str, cells: list[tuple[float, float, str]]) -> list[str]:
            return [name, *(f"{mean:.2f} +- {error:.2f}{mark or ' '}" for mean, error, mark in cells)]

        cells: dict[str, list[tuple[float, float, str]]] = {}
        for row in self.rows:
            mark = "*" if row["converged"] < 1 else ""
            cells.setdefault(row["curve"], []).append((row["srer_db"], row["stderr_db"], mark))
        for row in self.gains:
            cells.setdefault(f"{row['curve']} - {row['baseline']}", []).append((row["gain_db"], row["stderr_db"], ""))
        lines = [[axis, *(f"{value:g} " for value in dict.fromkeys(row[axis] for row in self.rows))]]
        lines += [line(name, values) for name, values in cells.items()]
        first, other = max(len(one[0]) for one in lines), max(len(cell) for one in lines for cell in one[1:])
        text = [(one[0].ljust(first) + "".join(c.rjust(other + 2) for c in one[1:])).rstrip() for one in lines]
        if any(row["converged"] < 1 for row in self.rows):
            text.append("* some trials did not converge; table.csv gives their share")
        return "\n".join([f"SRER in dB, with its standard error, from {self.rows[0]['trials']} trials", *text])


def decibels(top: np.ndarray, bottom: np.ndarray) -> tuple[float, float]:
    """The ratio of two means over the same trials in dB, and its standard error by the delta method."""
    with np.errstate(divide="ignore", invalid="ignore"):
        value = 10 * np.log10(top.mean() / bottom.mean())
        influence = top / top.mean() - bottom / bottom.mean()
        spread = influence.std(ddof=1) if len(top) > 1 else math.nan
    return float(value), float(10 / math.log(10) * spread / math.sqrt(len(top)))


def write_report(config: Config, outcomes: np.ndarray, folder: Path) -> Report:
    """`outcomes` is (trials, points, curves, fields of `Outcome`)."""
    labels = [curve.label for curve in config.curves]
    rows, gains = [], []
    for point, (signal, error, iterations, converged) in zip(
        config.points, outcomes.transpose(1, 3, 2, 0), strict=True
    ):
        place = {config.axis: getattr(point, config.axis)}
        for k, label in enumerate(labels):
            srer, stderr = decibels(signal[k], error[k])
            counts = {"iterations": float(iterations[k].mean()), "converged": float(converged[k].mean())}
            rows.append(
                place | {"curve": label, "srer_db": srer, "stderr_db": stderr, "trials": len(outcomes)} | counts
            )
        for label, baseline in config.compare:
            gain, stderr = decibels(error[labels.index(baseline)], error[labels.index(label)])
            gains.append(place | {"curve": label, "baseline": baseline, "gain_db": gain, "stderr_db": stderr})
    _write_table(folder / "table.csv", rows)
    if gains:
        _write_table(folder / "gains.csv", gains)
    figure = folder / "figure.png" if find_spec("matplotlib") else None
    if figure is not None:
        _draw(config, rows, figure)
    return Report(rows, gains, folder / "table.csv", figure)


def _write_table(path: Path, rows: list[Row]) -> None:
    def cell(value: Any) -> Any:
        return value if not isinstance(value, float) else "" if math.isnan(value) else f"{value:.6g}"

    with atomic_write(path, "w", newline="") as stream:
        csv.writer(stream, lineterminator="\n").writerows([rows[0], *(map(cell, row.values()) for row in rows)])


def _draw(config: Config, rows: list[Row], path: Path) -> None:
    """A method keeps its colour and marker; structure fills the marker and makes the line solid."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.2, 4.4), dpi=120, layout="constrained")
    axes, styles = figure.subplots(), dict[str, int]()
    for curve in config.curves:
        own = [row for row in rows if row["curve"] == curve.label]
        x, y, error = (np.array([row[key] for row in own]) for key in (config.axis, "srer_db", "stderr_db"))
        style: dict[str, Any] = {"color": "black", "linewidth": 1, "marker": "_"}
        if curve.method != BOUND:
            number = styles.setdefault(repr((curve.method, curve.settings, curve.ridge)), len(styles))
            style = {"color": f"C{number % 10}", "marker": "os^vD<>"[number % 7], "markersize": 5}
            style["markerfacecolor"] = style["color"] if curve.structure else "none"
        style["linestyle"] = "-" if curve.structure else "--"
        axes.errorbar(x, np.where(np.isfinite(y), y, np.nan), error, label=_plain(curve.label), elinewidth=1, **style)
    axes.set(xlabel=AXES[config.axis], ylabel="SRER (dB)", title=_plain(config.title), xticks=x)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False, title=f"{config.trials} trials a point")
    with atomic_write(path) as stream:
        figure.savefig(stream, format="png")


def _plain(text: str) -> str:
    """Text that matplotlib will not read as a formula."""
    return text.replace("$", r"\$")
