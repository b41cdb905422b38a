"""The summary that a command prints: one dict, shown as aligned lines or as JSON."""

from __future__ import annotations

import json
import math
from typing import TYPE_CHECKING, Any

import torchlr

if TYPE_CHECKING:
    from torchlr.results.result import Result

MODE_PARAMETERS = ("frequency", "damping", "amplitude", "phase")
_MODES_SHOWN = 12


def describe(result: Result, index: tuple[int, ...] = ()) -> dict[str, Any]:
    """The figures of one problem of a batch."""
    status = torchlr.Status(int(result.status[index]))
    return {
        "rank": int(result.rank[index]),
        "noise": float(result.noise[index]),
        "residual": float(result.residual[index]),
        "status": ", ".join(str(flag.name).lower() for flag in status) or "converged",
        "converged": bool(result.converged[index]),
        "iterations": int(result.iterations[index]),
    }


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
            lines += _mode_lines(value)
        elif text := _text(key, value, summary):
            lines.append(f"{key:<10}{text}")
    return lines


def _text(key: str, value: Any, summary: dict[str, Any]) -> str:
    match key:
        case "converged" | "iterations" | "unit":
            return ""
        case "shape":
            return f"{value[0]} x {value[1]}"
        case "step":
            return f"{value:g} {summary['unit'][: -1 if value == 1 else None]}".strip()
        case "status":
            return f"{value} after {summary['iterations']} iteration{'s' * (summary['iterations'] != 1)}"
        case "holdout":
            return "RMSE {rmse:.4g} on {count} hidden values ({baseline}: {baseline_rmse:.4g})".format(**value)
        case "written":
            return ", ".join(value)
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _mode_lines(modes: list[dict[str, float]]) -> list[str]:
    columns = ("period", *MODE_PARAMETERS)
    lines = [f"{'modes':<10}" + "".join(f"{name:>12}" for name in columns)]
    for mode in modes[:_MODES_SHOWN]:
        cells = (f"{mode[name]:.5g}" if math.isfinite(mode[name]) else "-" for name in columns)
        lines.append(" " * 10 + "".join(f"{cell:>12}" for cell in cells))
    if len(modes) > _MODES_SHOWN:
        lines.append(f"{'':<10}and {len(modes) - _MODES_SHOWN} more (--json lists all)")
    return lines if modes else []
