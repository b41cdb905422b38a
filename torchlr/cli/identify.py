"""`torchlr identify`: a state-space system from a record of its inputs and outputs."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import torchlr
from torchlr.cli.arguments import check_output, check_plot, read_options
from torchlr.cli.summary import show
from torchlr.files import Series, read_series, write_series
from torchlr.files.data import note
from torchlr.files.writers import TABLES, write_arrays

if TYPE_CHECKING:
    from torchlr.results.system import System

_MODEL_FILES = (".npz", ".mat")


def run(args: Namespace) -> None:
    for path in args.out:
        check_output(path, "-o", (*_MODEL_FILES, *TABLES), (args.file, args.y))
    check_plot(args, (args.file, args.y))
    inputs, outputs = _read(args)
    u, y = inputs.values, outputs.values
    if np.iscomplexobj(u) or np.iscomplexobj(y):
        raise ValueError("the system is real, but the record is complex: give its parts as two channels")
    if u.shape[1] != y.shape[1]:
        raise ValueError(f"{args.file} has {u.shape[1]} samples, but {args.y} has {y.shape[1]}: they must be as long")
    for k, sample in np.argwhere(np.isnan(u))[:1]:
        raise ValueError(
            f"the input {inputs.names[k]} has no value at sample {sample}, and only outputs may have gaps: "
            "fill it first, as with `torchlr signal`"
        )
    u_offset, y_offset = (np.nanmean(x, 1, keepdims=True) if args.center else np.zeros((len(x), 1)) for x in (u, y))
    u, y = u - u_offset, y - y_offset
    holdout = _holdout(u, y, args) if args.holdout else {}
    system = torchlr.identify(u, y, args.order, progress=args.progress)
    simulated = replace(outputs, values=_simulated(system, u, system.initial_state) + y_offset)

    step, unit = outputs.axis.interval() if outputs.axis else (1, "samples")
    model = {name: getattr(system, name).numpy() for name in ("A", "B", "C", "D", "initial_state")}
    model |= {"dt": np.array(float(step)), "u_offset": u_offset[:, 0], "y_offset": y_offset[:, 0]}
    for path in args.out:
        if path.suffix.lower() in _MODEL_FILES:
            write_arrays(path, model)
        else:
            write_series(path, simulated)
    if args.plot:
        _plot(args.plot, outputs, simulated)
    summary = {"length": u.shape[1], "step": step, "unit": unit, "inputs": inputs.names, "outputs": outputs.names}
    summary |= {"order": int(system.order), "stable": bool(system.stable), "noise": system.noise.tolist()}
    summary |= {"fit": _fit_percent(outputs.values, simulated.values), **holdout, "poles": _poles(system, step)}
    show(summary | {"written": [str(path) for path in [*args.out, args.plot] if path]}, args.json)


def _read(args: Namespace) -> tuple[Series, Series]:
    """The inputs and the outputs, from a file each or from the columns of one."""

    def read(source: str, columns: list[str] | None) -> Series:
        return read_series(source, replace(read_options(args), columns=tuple(columns or ())), either_way=True)

    if args.y or (args.inputs and args.outputs):
        return read(args.file, args.inputs), read(args.y or args.file, args.outputs)
    record = read(args.file, None)
    named = read(args.file, args.inputs or args.outputs).names if args.inputs or args.outputs else record.names[-1:]
    is_output = np.isin(record.names, named) != bool(args.inputs)
    if is_output.all() or not is_output.any():
        raise ValueError(f"{args.file} needs an input and an output: name them with --inputs and --outputs")
    if not (args.inputs or args.outputs):
        note(f"{args.file}: its last column, {named[0]}, is taken for the output (--inputs and --outputs choose)")

    def part(which: np.ndarray) -> Series:
        return replace(record, values=record.values[which], names=np.array(record.names)[which].tolist())

    return part(~is_output), part(is_output)


def _holdout(u: np.ndarray, y: np.ndarray, args: Namespace) -> dict[str, Any]:
    """Fit the start of the record, and simulate its end from the state that suits that best."""
    split = round((1 - args.holdout) * u.shape[1])
    if not split or np.isnan(y[:, split:]).all(1).any():
        raise ValueError(f"--holdout {args.holdout} leaves nothing to fit or to check: change it")
    system = torchlr.identify(u[:, :split], y[:, :split], args.order, progress=args.progress)
    u, y = u[:, split:], y[:, split:]
    return {"holdout_fit": _fit_percent(y, _simulated(system, u, system.fit_initial_state(u, y)))}


def _simulated(system: System, u: np.ndarray, initial_state: Any) -> np.ndarray:
    try:
        return system.simulate(u, initial_state).numpy()
    except OverflowError as error:
        raise ValueError(str(error)) from None


def _fit_percent(y: np.ndarray, simulated: np.ndarray) -> list[float]:
    """100 (1 - RMS error / standard deviation) for each output: 100 is exact, and 0 no better than the mean."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (100 * (1 - np.sqrt(np.nanmean((y - simulated) ** 2, 1)) / np.nanstd(y, 1))).tolist()


def _poles(system: System, step: float) -> list[dict[str, float]]:
    """Each with its frequency, in cycles per unit of the time column."""
    count = int(system.order)
    return [
        {
            "real": z.real,
            "imag": z.imag,
            "stderr": error,
            "modulus": abs(z),
            "frequency": np.angle(z) / (2 * np.pi * step),
        }
        for z, error in zip(system.poles[:count].tolist(), system.pole_stderr[:count].tolist(), strict=True)
    ]


def _plot(path: Path, measured: Series, simulated: Series) -> None:
    from torchlr import plots

    plots.save(plots.simulation_figure(measured.times(), measured.names, measured.values, simulated.values), path)
