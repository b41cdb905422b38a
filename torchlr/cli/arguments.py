"""Arguments that several commands share, turned into what the library takes."""

from __future__ import annotations

import os
from argparse import Namespace
from collections.abc import Collection, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, Literal

import numpy as np

from torchlr.core.extras import require
from torchlr.files import ReadOptions, read_array
from torchlr.files.data import note
from torchlr.files.readers import dense, split_source
from torchlr.files.writers import SUFFIXES, check_writable

SAVED = ".tlr"
LIMITS = ("min_value", "max_value")
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def read_options(args: Namespace) -> ReadOptions:
    given = {field.name: getattr(args, field.name, None) for field in fields(ReadOptions)}
    values: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in given.items() if v is not None}
    return ReadOptions(**values)


def check_outputs(args: Namespace, *inputs: str | None) -> None:
    """Find what would stop the results from being written, before any time is spent on them."""
    for path in args.out:
        check_output(path, "-o", (*SUFFIXES, SAVED), inputs)
    check_plot(args, inputs)
    check_values_asked(args, args.out)
    if args.checkpoint:
        check_output(args.checkpoint, "--checkpoint", None, inputs)
        if any(args.checkpoint.resolve() == path.resolve() for path in [*args.out, args.plot] if path):
            raise ValueError(f"--checkpoint {args.checkpoint} is also an output: give it a file of its own")


def check_plot(args: Namespace, inputs: Sequence[str | None]) -> None:
    if args.plot:
        check_output(args.plot, "--plot", _PICTURES, inputs)
        require("matplotlib", "drawing")


def check_values_asked(args: Namespace, outputs: Sequence[Path]) -> None:
    """Check the limits, and that the outputs have room for an interval."""
    if None not in (args.min_value, args.max_value) and args.min_value >= args.max_value:
        raise ValueError(f"--min-value {args.min_value:g} must be less than --max-value {args.max_value:g}")
    for path in outputs:
        if getattr(args, "interval", None) and path.suffix.lower() in (".npy", ".mtx"):
            raise ValueError(f"-o {path} holds one array, so it has no room for --interval: write .npz or .csv")


def limited(values: np.ndarray, args: Namespace) -> np.ndarray:
    """Predicted values, kept within --min-value and --max-value."""
    if args.min_value is None and args.max_value is None:
        return values
    if np.iscomplexobj(values):
        raise ValueError("--min-value and --max-value need real data")
    return values.clip(args.min_value, args.max_value)


def check_output(path: Path, flag: str, suffixes: Collection[str] | None, inputs: Sequence[str | None]) -> None:
    if suffixes and path.suffix.lower() not in suffixes:
        raise ValueError(f"{flag} {path}: the extension names the format, and must be {', '.join(suffixes)}")
    check_writable(path)
    if path.is_dir():
        raise ValueError(f"{flag} {path} is a folder: name a file")
    if not path.parent.is_dir():
        raise ValueError(f"{flag} {path}: the folder {path.parent} does not exist; create it")
    if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
        raise ValueError(f"{flag} {path} may not be written to: choose another place")
    sources = [split_source(source)[0] for source in inputs if source]
    if path.exists() and any(source.exists() and source.samefile(path) for source in sources):
        raise ValueError(f"{flag} {path} would overwrite an input: choose another name")


def vec_order(args: Namespace) -> Literal["C", "F"]:
    if args.order is None and split_source(args.A)[0].suffix.lower() == ".mat":
        note(f"{args.A}: taken to act on MATLAB's X(:), column by column (--order C for row by row)")
        return "F"
    return args.order or "C"


def noise_model(args: Namespace) -> dict[str, Any]:
    """The library's `variance` or `covariance` keyword, if either flag was given."""
    if args.covariance:
        return {"covariance": read_array(args.covariance, usual=("C", "covariance"))}
    if args.variance is None:
        return {}
    try:
        return {"variance": float(args.variance)}
    except ValueError:
        variance = read_array(args.variance, usual=("variance", "sigma2"))
        return {"variance": dense(variance, args.variance).squeeze()}
