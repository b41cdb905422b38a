"""What happens between iterations: the progress bar, the callback and checkpoints."""

import math
import os
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchlr.checks import as_number
from torchlr.linalg.factors import gaussian
from torchlr.result import Result, load
from torchlr.solvers.driver import Monitor
from torchlr.solvers.problem import Problem
from torchlr.solvers.solution import Solution

_QUIET_SECONDS = 2.0  # a solve shorter than this shows no bar unless asked


@dataclass(frozen=True)
class Checkpoint:
    """Save the fit to `path` at most `every` so many seconds, and at the end; resume from it if it exists."""

    path: str | os.PathLike[str]
    every: float = 60.0

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a path or a torchlr.Checkpoint, but is {self.path!r}")
        as_number(self.every, "every")
        if not os.path.isdir(os.path.dirname(os.path.abspath(self.path))):
            raise ValueError(f"the folder of the checkpoint {self.path} does not exist; create it")


class Checkpointer:
    """A checkpoint file, tied to one problem by a sketch of its data that ignores their order."""

    def __init__(self, checkpoint: Checkpoint, problem: Problem) -> None:
        self.checkpoint, self._saved_at = checkpoint, time.monotonic()
        with torch.no_grad():
            probe = gaussian((1, problem.shape[1], 1), problem.y, 0).expand(len(problem.y), -1, -1)
            image = problem.misfit.residual(None)(0, probe)
            sketch = image.mT @ gaussian((1, problem.shape[0], 4), problem.y, 1)
        self._sketch = sketch[:, 0] * problem.scale[:, None]

    def resume(self) -> Result | None:
        """The saved fit, if there is one."""
        if not os.path.exists(self.checkpoint.path):
            return None
        saved = load(self.checkpoint.path, device=self._sketch.device)
        sketch = saved._extras.get("sketch")
        alike = sketch is not None and (sketch.shape, sketch.dtype) == (
            self._sketch.shape,
            self._sketch.dtype,
        )
        if sketch is None or not alike or ((sketch - self._sketch).norm(dim=-1) > 1e-3 * sketch.norm(dim=-1)).any():
            raise ValueError(
                f"{self.checkpoint.path} is not a checkpoint of this problem; name another file, or delete it"
            )
        return saved

    def due(self) -> bool:
        return time.monotonic() - self._saved_at >= self.checkpoint.every

    def save(self, result: Result) -> None:
        replace(result, _extras={**result._extras, "sketch": self._sketch}).save(self.checkpoint.path)
        self._saved_at = time.monotonic()


class Observer(Monitor):
    """Shows the bar, calls back and saves. `present` turns a solution into the caller's result."""

    def __init__(
        self,
        present: Callable[[Solution], Result],
        progress: bool | None,
        callback: Callable[[Result], Any] | None,
        checkpointer: Checkpointer | None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of a Result, but is {callback!r}")
        self._present, self._callback, self._checkpointer = present, callback, checkpointer
        at_terminal = progress is None and sys.stderr is not None and sys.stderr.isatty()
        self._show_at = time.monotonic() + (0 if progress else _QUIET_SECONDS if at_terminal else math.inf)
        self._bar: Any = None
        self._iterations = 0

    def __call__(self, residual: Tensor, snapshot: Callable[[], Solution] | None) -> None:
        self._iterations += 1
        if time.monotonic() >= self._show_at:
            self._show(residual)
        # The callback is not called during a search, so Ctrl-C reaches one through this flag.
        self.stopped |= getattr(self._callback, "stopped", False)
        if snapshot is None:
            return
        saving = self._checkpointer if self._checkpointer is not None and self._checkpointer.due() else None
        if saving is None and self._callback is None:
            return
        result = self._present(snapshot())
        if saving is not None:
            saving.save(result)
        if self._callback is not None and self._callback(result):
            self.stopped = True

    def _show(self, residual: Tensor) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="torchlr", unit=" iterations", leave=False, mininterval=0)
        self._bar.set_postfix_str(f"residual {float(residual.max()):.3e}", refresh=False)
        self._bar.update(self._iterations - self._bar.n)
        self._show_at = time.monotonic() + 0.2  # reading the residual waits for the device

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
