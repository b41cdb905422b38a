"""`torchlr identify`: a state-space system from a record of its inputs and outputs."""

from __future__ import annotations

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import torchlr
from torchlr.cli.arguments import check_output, check_plot, read_options
from torchlr.cli.fitting import warnings_reworded
from torchlr.cli.summary import outlier_list, show
from torchlr.files import Series, read_series, write_series
from torchlr.files.data import note
from torchlr.files.writers import TABLES, write_arrays
from torchlr.series.systems.fit import without_extremes
from torchlr.series.systems.realisation import predictions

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
    if (
        inputs.axis
        and outputs.axis
        and not np.array_equal(inputs.axis.times(ends := np.arange(2)), outputs.axis.times(ends))
    ):
        raise ValueError(
            f"{args.file} and {args.y} differ in their first time or step: align them, or pass --time none"
        )
    if u.shape[1] != y.shape[1]:
        raise ValueError(f"{args.file} has {u.shape[1]} samples, but {args.y} has {y.shape[1]}: they must be as long")
    for k, sample in np.argwhere(np.isnan(u))[:1]:
        raise ValueError(
            f"the input {inputs.names[k]} has no value at sample {sample}, and only outputs may have gaps: "
            "fill it first, as with `torchlr signal`"
        )
    if args.center and args.at_rest:
        raise ValueError("--at-rest takes the rest before the record as zero, which --center would move: pass only one")
    typical = u, without_extremes(y) if args.robust else y
    u_offset, y_offset = (np.nanmean(x, 1, keepdims=True) if args.center else np.zeros((len(x), 1)) for x in typical)
    u, y = u - u_offset, y - y_offset
    system = _identified(u, y, args)
    outliers = system.outliers.numpy()
    sound = np.where(outliers, np.nan, y)
    holdout = _holdout(u, sound, args) if args.holdout else {}
    simulated = replace(outputs, values=_followed(system, u, sound, system.initial_state) + y_offset)

    step, unit = outputs.axis.interval() if outputs.axis else (1, "samples")
    model = {name: getattr(system, name).numpy() for name in ("A", "B", "C", "D", "K", "dead_time", "initial_state")}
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
    summary |= {"dead_time": (system.dead_time.double() * step).tolist()} if system.dead_time.any() else {}
    summary |= {"fit_of": "one-step predictions"} if _is_predicted(system) else {}
    summary |= {"fit": _fit_percent(sound + y_offset, simulated.values), **holdout, "poles": _poles(system, step)}
    if args.robust:
        channels, samples = outliers.nonzero()
        times = outputs.axis.labels(outputs.times()[samples]) if outputs.axis else samples.tolist()
        places = {"series": [outputs.names[k] for k in channels], "time": times}
        summary["outliers"] = outlier_list(places, outputs.values[outliers], simulated.values[outliers])
    show(summary | {"written": [str(path) for path in [*args.out, args.plot] if path]}, args.json)


def _read(args: Namespace) -> tuple[Series, Series]:
    """The inputs and the outputs, from a file each or from the columns of one."""

    def read(source: str, columns: list[str] | None) -> Series:
        series = read_series(source, replace(read_options(args), columns=tuple(columns or ())), either_way=True)
        if series.long and len(series.long.ids) > 1:
            raise ValueError(
                f"{source} holds a record for each {series.long.keys[0]}: give one, with a column a signal"
            )
        return replace(series, long=None)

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
    system = _identified(u[:, :split], y[:, :split], args)
    if _is_predicted(system):
        followed = _followed(system, u, y, system.initial_state)[:, split:]
    else:
        followed = _followed(system, u[:, split:], y[:, split:], system.fit_initial_state(u[:, split:], y[:, split:]))
    return {"holdout_fit": _fit_percent(y[:, split:], followed)}


def _identified(u: np.ndarray, y: np.ndarray, args: Namespace) -> System:
    try:
        with warnings_reworded():
            loss: Any = "robust" if args.robust else "squares"
            return torchlr.identify(u, y, args.order, loss=loss, at_rest=args.at_rest, progress=args.progress)
    except ValueError as error:
        raise ValueError(str(error).replace("at_rest=True", "--at-rest")) from None


def _is_predicted(system: System) -> bool:
    """An unstable plant runs away from its record unless the measured outputs correct it."""
    return bool(system.K.any() and not system.stable)


def _followed(system: System, u: np.ndarray, y: np.ndarray, initial_state: Any) -> np.ndarray:
    """The simulated outputs, or the predicted ones."""
    if _is_predicted(system):
        A, B, C, D, K = (getattr(system, name).numpy() for name in "ABCDK")
        return predictions(A, B, C, D, K, u, y, initial_state.numpy())
    try:
        return system.simulate(u, initial_state).numpy()
    except OverflowError as error:
        raise ValueError(str(error)) from None


def _fit_percent(y: np.ndarray, simulated: np.ndarray) -> list[float]:
    """100 (1 - RMS error / standard deviation) for each output: 100 is exact, and 0 no better than the mean."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return (100 * (1 - np.sqrt(np.nanmean((y - simulated) ** 2, 1)) / np.nanstd(y, 1))).tolist()


def _poles(system: System, step: float) -> list[dict[str, float]]:
    """All but those of a dead time, each with its frequency in cycles per unit of the time column."""
    count = int(system.pole_stderr.count_nonzero() if system.dead_time.any() else system.order)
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
