"""What complete, signal and recover share: the holdout, the solve, Ctrl-C and the results."""

from __future__ import annotations

import os
import re
import signal
import tempfile
import threading
import warnings
from abc import ABC, abstractmethod
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import torchlr
from torchlr.cli import say
from torchlr.cli.arguments import LIMITS, SAVED, limited
from torchlr.cli.summary import describe, show

if TYPE_CHECKING:
    from torchlr.results.result import Result

# How a warning names an outlier.
_PLACE = re.compile(r"\b(entry|sample) (\d+|\(\d+(, \d+)+\))(?= )")


@dataclass(frozen=True, kw_only=True)
class Holdout:
    """A fit without the values `truth`, which are then predicted, and compared with a simple baseline's `guesses`."""

    solve: Callable[..., Result]
    predict: Callable[[Result], np.ndarray]
    truth: np.ndarray
    baseline: str
    guesses: np.ndarray


class Task(ABC):
    """One command's data. `values` are the observations."""

    values: np.ndarray

    @abstractmethod
    def solve(self, **options: Any) -> Result:
        """Fit all of the values."""

    @abstractmethod
    def holdouts(self, fraction: float, rng: np.random.Generator) -> dict[str, Holdout]:
        """The checks that `--holdout` asks for, by their name in the summary."""

    @abstractmethod
    def metadata(self) -> dict[str, Any]:
        """What `torchlr predict` needs to know of the data."""

    @abstractmethod
    def summary(self, result: Result) -> dict[str, Any]: ...

    @abstractmethod
    def write(self, path: Path, result: Result) -> None: ...

    @abstractmethod
    def figure(self, result: Result) -> Any: ...

    def name_place(self, *index: int) -> str | None:
        """What the file calls the value at this index, if it has a name."""
        return None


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
    limited(task.values[:1], args)  # complex data are refused before the solve
    interruption = Interruption()
    holdouts = task.holdouts(args.holdout, np.random.default_rng(args.seed)) if args.holdout else {}
    if holdouts and len(holdouts["holdout"].truth) in (0, len(task.values)):
        raise ValueError(f"--holdout {args.holdout} hides all or none of {len(task.values)} values: change it")
    scores, result = {}, None
    for name, holdout in holdouts.items():
        with warnings_reworded(task.name_place, "in the holdout: "):
            trial = _solve(holdout.solve, f".{name}", args, interruption)
            scores[name] = _score(holdout, limited(holdout.predict(trial), args))
        result = result or trial  # the first has the shape of the whole fit
        if interruption.stopped:
            say("warning: stopped during the holdout, so the fit has not seen the hidden values")
            result = replace(result, outliers=None)
            result.status.fill_(int(torchlr.Status.STOPPED))
            break
    if result is None or not interruption.stopped:
        with warnings_reworded(task.name_place):
            result = _solve(task.solve, "", args, interruption)
    limits = {name: getattr(args, name) for name in LIMITS if getattr(args, name) is not None}
    result.metadata.update(task.metadata(), command=args.command, **limits)

    _write_outputs(task, result, args)
    written = [str(path) for path in [*args.out, args.plot] if path]
    show(task.summary(result) | scores | {"written": written}, args.json)
    if interruption.stopped:
        raise KeyboardInterrupt


@contextmanager
def warnings_reworded(name_place: Callable[..., str | None] = lambda *_: None, prefix: str = "") -> Iterator[None]:
    """Tell the library's warnings with the file's labels for positions, and with flags for keywords."""

    def tell(message: Warning | str, *_: object, **__: object) -> None:
        text = _PLACE.sub(lambda place: name_place(*map(int, re.findall(r"\d+", place[0]))) or place[0], str(message))
        say("warning: " + prefix + text.replace('loss="robust"', "--robust"))

    with warnings.catch_warnings():
        warnings.showwarning = tell
        yield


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
            from torchlr import plots

            plots.save(task.figure(result), args.plot)
    except (OSError, ValueError) as error:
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


def _solve(solve: Callable[..., Result], suffix: str, args: Namespace, interruption: Interruption) -> Result:
    """A holdout is another problem, so its checkpoint is a file of its own, named with this `suffix`."""
    options = {name: getattr(args, name) for name in ("rank", "ridge", "method", "tol", "max_iter", "seed")}
    if args.robust or getattr(args, "replace_outliers", False):
        options["loss"] = "robust"
    interruption.latest = None
    if args.checkpoint:
        path = Path(f"{args.checkpoint}{suffix}")
        if path.exists():
            say(f"resuming from {path}")
        options["checkpoint"] = torchlr.Checkpoint(path, args.checkpoint_every)
    try:
        with interruption.listening():
            return solve(progress=args.progress, callback=interruption, **options)
    except KeyboardInterrupt:
        if interruption.latest is None:
            raise
        interruption.latest.status.fill_(int(torchlr.Status.STOPPED))
        return interruption.latest


def _score(holdout: Holdout, predicted: np.ndarray) -> dict[str, Any]:
    errors = [abs(guesses - holdout.truth) for guesses in (predicted, holdout.guesses)]
    rmse, baseline_rmse = (float(np.sqrt(np.mean(error**2))) for error in errors)
    return {
        "count": len(holdout.truth),
        "rmse": rmse,
        "median_error": float(np.median(errors[0])),  # hidden outliers swamp the RMSE
        "baseline": holdout.baseline,
        "baseline_rmse": baseline_rmse,
    }
