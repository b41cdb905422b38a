"""Signs of life from long work that is no iteration, such as sorting the entries, for whoever shows the bar."""

from collections.abc import Callable
from contextvars import ContextVar

LISTENER: ContextVar[Callable[[str | None, float], None] | None] = ContextVar("torchlr_progress", default=None)
"""Is told the name of a stage, or None for a pass that has none, and the share of it that is done."""


def report_progress(stage: str | None, done: float) -> None:
    """Tell the listener of this thread, if there is one."""
    if (listener := LISTENER.get()) is not None:
        listener(stage, done)
