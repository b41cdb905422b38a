"""What a solver returns."""

import sys
import warnings
from dataclasses import dataclass, field, replace
from enum import IntFlag

import torch
from torch import Tensor

from torchlr.linalg import batches
from torchlr.linalg.factors import Factors
from torchlr.solvers.priors import Prior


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


UNFINISHED = int(Status.MAX_ITER | Status.STOPPED | Status.DIVERGED)

_ADVICE = {
    Status.MAX_ITER: "did not converge within max_iter iterations; raise max_iter or tol, or check the rank",
    Status.DIVERGED: "diverged, and the fit is the last finite one; check the operator, or add a ridge",
    Status.UNDERDETERMINED: (
        "is underdetermined: there are too few measurements for this rank, in all or in some rows or columns; "
        "lower the rank, measure more or add a ridge"
    ),
    Status.UNOBSERVED: (
        "has unobserved rows, columns or samples that the method cannot fill from the data (ALE fills no gaps); "
        "their values are a guess"
    ),
}


class RecoveryWarning(UserWarning):
    """A fit that should not be taken on trust."""


def warn(message: str) -> None:
    """Issue a `RecoveryWarning` that points at the caller's line, the first outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(("torchlr.", "torch.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RecoveryWarning, stacklevel=level)


def warn_of(status: Tensor) -> None:
    """Warn once of each flag that is set in a batch's statuses."""
    flags = status.flatten().tolist()
    for flag, advice in _ADVICE.items():
        hit = [number for number, value in enumerate(flags) if value & flag]
        if hit:
            which = f" (in {len(hit)} of {len(flags)} problems, first number {hit[0]})" if len(flags) > 1 else ""
            warn(f"The recovery{which} {advice}.")


@dataclass
class Solution:
    """A batch of fits, in the units of their `Problem`.

    Attributes:
        status, iterations: (B,) integers.
        history: (B, T) relative residuals; a problem that finished early repeats its last.
        signal: (B, p) parameters of a linear structure; by default they are taken from the factors.
        noise: (B,) standard deviation of the noise; by default it is taken from the residual.
        rank: (B,) where the solver chose it; the columns past it are zero.
        extras: the solver's own tensors, kept and saved with the result.
    """

    left: Tensor
    right: Tensor
    status: Tensor
    iterations: Tensor
    history: Tensor
    prior: Prior | None = None
    signal: Tensor | None = None
    noise: Tensor | None = None
    rank: Tensor | None = None
    extras: dict[str, Tensor] = field(default_factory=dict)

    @property
    def factors(self) -> Factors:
        return self.left, self.right

    def after(self, iterations: Tensor, history: Tensor) -> "Solution":
        """This solution, with an earlier run's iterations and history put before its own."""
        both = torch.cat([history, self.history], -1)
        steps = torch.arange(both.shape[-1], device=both.device)
        later = history.shape[-1] + torch.minimum(steps - iterations[:, None], self.iterations[:, None] - 1)
        index = torch.where(steps < iterations[:, None], steps, later).clamp(min=0)
        return replace(self, iterations=iterations + self.iterations, history=both.gather(-1, index))

    def merged(self, index: Tensor, part: "Solution") -> "Solution":
        """With the problems at `index` replaced. Both have the same optional fields."""
        length = max(self.history.shape[-1], part.history.shape[-1])
        return batches.merge(self._padded(length), index, part._padded(length))

    def _padded(self, length: int) -> "Solution":
        last = self.history[:, -1:] if self.history.shape[-1] else self.history.new_ones(len(self.history), 1)
        return replace(self, history=torch.cat([self.history, last.expand(-1, length - self.history.shape[-1])], -1))
