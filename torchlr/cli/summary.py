"""The summary that a command prints: one dict, shown as aligned lines or as JSON."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

import numpy as np

import torchlr

if TYPE_CHECKING:
    from torchlr.results.result import Result

MODE_PARAMETERS = ("frequency", "damping", "amplitude", "phase")
_MODES_SHOWN, _OUTLIERS_SHOWN = 12, 10


def describe(result: Result, index: tuple[int, ...] = ()) -> dict[str, Any]:
    """The figures of one problem of a batch."""
    status = torchlr.Status(int(result.status[index]))
    return {
        "rank": int(result.rank[index]),
        "noise": result.noise[index].tolist(),
        "residual": float(result.residual[index]),
        "status": ", ".join(str(flag.name).lower() for flag in status) or "converged",
        "converged": bool(result.converged[index]),
        "iterations": int(result.iterations[index]),
    }


def outlier_list(places: dict[str, list[Any]], values: np.ndarray, fitted: np.ndarray) -> list[dict[str, Any]]:
    """The outliers, worst first. `places` has a list for each label that says where they are."""
    return [
        {name: labels[k] for name, labels in places.items()} | {"value": values[k].item(), "fit": fitted[k].item()}
        for k in np.argsort(-abs(values - fitted), kind="stable")
    ]


def show(summary: dict[str, Any], as_json: bool) -> None:
    print(json.dumps(_portable(summary), indent=2) if as_json else "\n".join(_lines(summary)), flush=True)


def _portable(value: Any) -> Any:
    """JSON has no infinity, NaN or complex numbers."""
    if isinstance(value, dict):
        return {key: _portable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_portable(item) for item in value]
    if isinstance(value, complex):
        return {"real": _portable(value.real), "imag": _portable(value.imag)}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _lines(summary: dict[str, Any]) -> list[str]:
    lines = []
    for key, value in summary.items():
        if key == "series":
            for part in value:
                lines += ["", *_lines(part)]
            lines.append("")
        elif key == "modes":
            lines += _table_lines(key, list(map(_mode_cells, value)))
        elif key == "poles":
            lines += _table_lines(key, value)
        elif key == "outliers":
            lines += _outlier_lines(value)
        elif text := _text(key, value, summary):
            lines.append(f"{key:<9} {text}")
    return lines


def _text(key: str, value: Any, summary: dict[str, Any]) -> str:
    match key:
        case "converged" | "iterations" | "unit":
            return ""
        case "shape":
            return " x ".join(map(str, value))
        case "step":
            return f"{value:g} {summary['unit'][: -1 if value == 1 else None]}".strip()
        case "status":
            return f"{value} after {summary['iterations']} iteration{'s' * (summary['iterations'] != 1)}"
        case "holdout":
            return "RMSE {rmse:.4g} on {count} hidden values ({baseline}: {baseline_rmse:.4g})".format(**value)
        case "forecast":
            return "RMSE {rmse:.4g} on the last {count} values ({baseline}: {baseline_rmse:.4g})".format(**value)
    if isinstance(value, list):
        return ", ".join(_text("", item, summary) for item in value)
    return f"{value:.4g}" if isinstance(value, float | complex) else str(value)


def _table_lines(title: str, rows: list[dict[str, float]]) -> list[str]:
    lines = [f"{title:<10}" + "".join(f"{name:>12}" for name in row) for row in rows[:1]]
    for row in rows[:_MODES_SHOWN]:
        cells = (f"{value:.5g}" if math.isfinite(value) else "-" for value in row.values())
        lines.append(" " * 10 + "".join(f"{cell:>12}" for cell in cells))
    return lines + _more(len(rows) - _MODES_SHOWN)


def _mode_cells(mode: dict[str, Any]) -> dict[str, float]:
    """A column for each axis, but only the largest of the channels' amplitudes."""
    if isinstance(mode["frequency"], list):
        cells = {f"{name} {k}": value for name in ("frequency", "damping") for k, value in enumerate(mode[name])}
    else:
        cells = {name: mode[name] for name in ("period", "frequency", "damping")}
    if isinstance(mode["amplitude"], list):
        return cells | {"max ampl.": max(mode["amplitude"])}
    return cells | {name: mode[name] for name in ("amplitude", "phase")}


def _outlier_lines(outliers: list[dict[str, Any]]) -> list[str]:
    lines = [f"{'outliers':<10}{len(outliers)}"]
    for outlier in outliers[:_OUTLIERS_SHOWN]:
        *place, value, fit = outlier.values()
        lines.append(f"{'':<10}{', '.join(map(str, place))}: {value:.6g}, where the fit has {fit:.4g}")
    return lines + _more(len(outliers) - _OUTLIERS_SHOWN)


def _more(count: int) -> list[str]:
    return [f"{'':<10}and {count} more (--json lists all)"] if count > 0 else []
