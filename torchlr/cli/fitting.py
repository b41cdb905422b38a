"""What complete, signal and recover share: the holdout, the solve, Ctrl-C and the results."""

from __future__ import annotations

import os
import signal
import tempfile
import threading
import warnings
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

import torchlr
from torchlr.cli import say
from torchlr.cli.arguments import SAVED
from torchlr.cli.summary import describe, show

if TYPE_CHECKING:
    from torchlr.results.result import Result


class Task(Protocol):
    """One command's data. `values` are the observations, in the order that masks over them follow."""

    values: np.ndarray
    baseline: str
    """The name of the simple guess that the holdout compares with."""

    def solve(self, keep: np.ndarray | None, **options: Any) -> Result:
        """Fit the values where `keep` holds, or all of them."""

    def hide(self, fraction: float, rng: np.random.Generator) -> np.ndarray:
        """Choose the values to hold out."""

    def guesses(self, result: Result, hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The hidden values according to the fit, and according to the baseline."""

    def metadata(self) -> dict[str, Any]:
        """What `torchlr predict` needs to know of the data."""

    def summary(self, result: Result) -> dict[str, Any]: ...

    def write(self, path: Path, result: Result) -> None: ...

    def plot(self, path: Path, result: Result) -> None: ...


class Interruption:
    """A callback that stops the solve after Ctrl-C, and keeps the latest fit in case of a second."""

    def __init__(self) -> None:
        self.stopped = False
        self.latest: Result | None = None

    def __call__(self, result: Result) -> bool:
        self.latest = result
        return self.stopped

    def _handle(self, *_: object) -> None:
        if self.stopped:
            raise KeyboardInterrupt
        self.stopped = True
        # Unbuffered, since the signal may have arrived in the middle of the bar's own write.
        os.write(2, b"\ntorchlr: stopping with the fit so far; press Ctrl-C again to stop at once\n")

    @contextmanager
    def listening(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        earlier = signal.signal(signal.SIGINT, self._handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, earlier)


def fit_and_report(task: Task, args: Namespace) -> None:
    interruption = Interruption()
    holdout = result = None
    if args.holdout:
        hidden = task.hide(args.holdout, np.random.default_rng(args.seed))
        if hidden.all() or not hidden.any():
            raise ValueError(f"--holdout {args.holdout} hides all or none of {len(hidden)} values: change it")
        with warnings.catch_warnings(record=True) as caught:
            result = _solve(task, ~hidden, args, interruption)
        for warning in caught:
            say(f"warning: in the holdout: {warning.message}")
        holdout = _score(task, result, hidden)
    if result is None or not interruption.stopped:
        result = _solve(task, None, args, interruption)
    else:
        say("warning: stopped during the holdout, so the fit has not seen the hidden values")
    result.metadata.update(task.metadata(), command=args.command)

    _write_outputs(task, result, args)
    summary = task.summary(result) | ({"holdout": holdout} if holdout else {})
    show(summary | {"written": [str(path) for path in [*args.out, args.plot] if path]}, args.json)
    if interruption.stopped:
        raise KeyboardInterrupt


def _write_outputs(task: Task, result: Result, args: Namespace) -> None:
    """The fit is saved first, and also if an output fails, since the others can be made from it."""
    saved = False
    try:
        for path in sorted(args.out, key=lambda path: path.suffix.lower() != SAVED):
            if path.suffix.lower() == SAVED:
                result.save(path)
                saved = True
            else:
                task.write(path, result)
        if args.plot:
            task.plot(args.plot, result)
    except OSError as error:
        if not saved and not isinstance(error, BrokenPipeError):
            with suppress(OSError):
                path = Path(tempfile.mkdtemp(prefix="torchlr-"), f"fit{SAVED}")
                result.save(path)
                say(f"the fit is kept in {path}, for `torchlr predict`")
        raise


def matrix_summary(result: Result, observed: int) -> dict[str, Any]:
    return {"shape": list(result.shape), "observed": observed, **describe(result)}


def some_of(count: int, fraction: float, rng: np.random.Generator) -> np.ndarray:
    """A mask that holds this fraction of `count` places, chosen at random."""
    mask = np.zeros(count, bool)
    mask[rng.choice(count, round(fraction * count), replace=False)] = True
    return mask


def _solve(task: Task, keep: np.ndarray | None, args: Namespace, interruption: Interruption) -> Result:
    options = {name: getattr(args, name) for name in ("rank", "ridge", "method", "tol", "max_iter", "seed")}
    if args.checkpoint:
        # The holdout is another problem, so it needs a checkpoint of its own.
        path = args.checkpoint if keep is None else Path(f"{args.checkpoint}.holdout")
        if path.exists():
            say(f"resuming from {path}")
        options["checkpoint"] = torchlr.Checkpoint(path, args.checkpoint_every)
    try:
        with interruption.listening():
            return task.solve(keep, progress=args.progress, callback=interruption, **options)
    except KeyboardInterrupt:
        if interruption.latest is None:
            raise
        interruption.latest.status.fill_(int(torchlr.Status.STOPPED))
        return interruption.latest


def _score(task: Task, result: Result, hidden: np.ndarray) -> dict[str, Any]:
    truth = task.values[hidden]
    fit, baseline = (float(np.sqrt(np.mean(abs(guess - truth) ** 2))) for guess in task.guesses(result, hidden))
    return {"count": len(truth), "rmse": fit, "baseline": task.baseline, "baseline_rmse": baseline}
