"""How a solve ended, and the warning for a fit that should not be taken on trust."""

import sys
import warnings
from enum import IntFlag


class Status(IntFlag):
    """How a solve ended. Zero is success; the other values are flags, and several may be set."""

    CONVERGED = 0
    MAX_ITER = 1
    """The iterations ran out."""
    STOPPED = 2
    """The callback asked to stop."""
    DIVERGED = 4
    """An update was not finite; the fit is the last finite one."""
    UNDERDETERMINED = 8
    """The measurements are too few to fix a matrix of this rank, or some of its rows."""
    UNOBSERVED = 16
    """No measurement touches some row or column, or the method cannot fill the gaps."""
    OUTLIERS = 32
    """Some measurements are gross outliers, which spoil a least-squares fit; or a robust fit has left out too many."""


UNFINISHED = int(Status.MAX_ITER | Status.STOPPED | Status.DIVERGED)


class Cause(IntFlag):
    """Reasons for `Status.UNOBSERVED` that only a solver knows. They ride in a solution's status until the report."""

    GAPS_TAKEN_FOR_ZEROS = 1 << 16
    ALIASED = 1 << 17
    RUNAWAY = 1 << 18


class RecoveryWarning(UserWarning):
    """A fit that should not be taken on trust."""


def warn(message: str) -> None:
    """Issue a `RecoveryWarning` that points at the caller's line, the first outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(("torchlr.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RecoveryWarning, stacklevel=level)
