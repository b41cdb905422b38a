"""What happens between iterations: the progress bar, the callback and checkpoints."""

import math
import sys
import time
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchlr.api.checkpoints import Checkpointer
from torchlr.core.progress import LISTENER
from torchlr.results.result import Result
from torchlr.solvers.driver import Monitor
from torchlr.solvers.solution import Solution

_QUIET_SECONDS = 2.0  # a solve shorter than this shows no bar unless asked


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
        self._listening = LISTENER.set(self._pulse)

    def __call__(self, residual: Tensor, snapshot: Callable[[], Solution] | None) -> None:
        self._iterations += 1
        if time.monotonic() >= self._show_at:
            self._show(f"residual {float(residual.max()):.3e}")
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

    def _pulse(self, stage: str | None, done: float) -> None:
        """Keeps the bar moving through the set-up. Once there are iterations, it is theirs to redraw it."""
        if not self._iterations and time.monotonic() >= self._show_at:
            self._show("finding a start" if stage is None else f"{stage}: {done:.0%}")

    def _show(self, status: str) -> None:
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(desc="torchlr", unit=" iterations", leave=False, mininterval=0, miniters=0)
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.update(self._iterations - self._bar.n)
        self._show_at = time.monotonic() + 0.2  # reading the residual waits for the device

    def close(self) -> None:
        LISTENER.reset(self._listening)
        if self._bar is not None:
            self._bar.close()
