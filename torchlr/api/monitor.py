"""What happens between iterations: the progress bar, the callback and checkpoints."""

import math
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlr.api.checkpoints import Checkpointer
from torchlr.core.progress import LISTENER
from torchlr.model.problem import Problem
from torchlr.results.result import Result
from torchlr.solvers.driver import Monitor
from torchlr.solvers.groups import blank
from torchlr.solvers.solution import Solution

_QUIET_SECONDS = 2.0  # a solve shorter than this shows no bar unless asked


class Bar:
    """The progress bar, which is on the screen inside `with`. Until the first iteration it follows the set-up."""

    def __init__(self, progress: bool | None) -> None:
        at_terminal = progress is None and sys.stderr is not None and sys.stderr.isatty()
        self._show_at = time.monotonic() + (0 if progress else _QUIET_SECONDS if at_terminal else math.inf)
        self._shown: Any = None
        self._iterations = 0

    def __enter__(self) -> None:
        self._listening = LISTENER.set(self._follow)

    def __exit__(self, *_: Any) -> None:
        LISTENER.reset(self._listening)
        if self._shown is not None:
            self._shown.close()
        self._shown = None

    def count(self, residual: Tensor) -> None:
        """Note one more iteration."""
        self._iterations += 1
        if time.monotonic() >= self._show_at:
            self._show(f"residual {float(residual.max()):.3e}")

    def _follow(self, stage: str | None, done: float) -> None:
        if not self._iterations and time.monotonic() >= self._show_at:
            self._show("finding a start" if stage is None else f"{stage}: {done:.0%}")

    def _show(self, status: str) -> None:
        if self._shown is None:
            from tqdm.auto import tqdm

            self._shown = tqdm(desc="torchlr", unit=" iterations", leave=False, mininterval=0, miniters=0)
        self._shown.set_postfix_str(status, refresh=False)
        self._shown.update(self._iterations - self._shown.n)
        self._show_at = time.monotonic() + 0.2  # reading the residual waits for the device


class Observer(Monitor):
    """Moves the bar, calls back and saves. `present` turns a solution into the caller's result."""

    last: tuple[Tensor, Tensor] | None = None
    """The iterations and the history at which the callback asked to stop."""

    def __init__(
        self,
        present: Callable[[Solution], Result],
        bar: Bar,
        callback: Callable[[Result], Any] | None,
        checkpointer: Checkpointer | None,
    ) -> None:
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of a Result, but is {callback!r}")
        self._present, self._callback, self._checkpointer = present, callback, checkpointer
        self._bar = bar

    def __call__(self, residual: Tensor, snapshot: Callable[[], Solution] | None) -> None:
        self._bar.count(residual)
        # A run with no fit to show does not call back, so Ctrl-C reaches it through this flag.
        self.stopped |= getattr(self._callback, "stopped", False)
        if snapshot is None:
            return
        saving = self._checkpointer if self._checkpointer is not None and self._checkpointer.due() else None
        if saving is None and self._callback is None:
            return
        fit = snapshot()
        result = self._present(fit)
        if saving is not None:
            saving.save(result)
        if self._callback is not None and self._callback(result):
            self.stopped, self.last = True, (fit.iterations, fit.history)


def search_view(problem: Problem) -> Callable[[Solution], Solution]:
    """What the callback sees of a start or a search: its latest iterate of the whole batch, as a fit of `problem`."""
    latest: Solution | None = None

    @torch.no_grad()
    def view(run: Solution) -> Solution:
        nonlocal latest
        if len(run.status) == len(problem.scale):
            latest = run
            if run.prior is None or run.prior.deviation is None or not problem.model.learns_prior:
                factors = run.left.to(problem.like.dtype), run.right.to(problem.like.dtype)
                wide = replace(problem, rank=run.left.shape[-1])
                (left, right), prior = wide.start_prior(factors, problem.misfit.loss(factors))
                latest = replace(run, left=left, right=right, prior=prior)
        if latest is None:  # the problems of this batch are searched in groups
            zeros = blank(problem, problem.rank)
            return zeros.after(zeros.iterations + 1, torch.ones_like(problem.misfit.count[:, None]))
        return latest

    return view
