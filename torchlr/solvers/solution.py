"""What a solver returns."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg import batches
from torchlr.linalg.factors import Factors
from torchlr.model.poles import PoleEstimate
from torchlr.model.priors.base import PriorState


@dataclass(kw_only=True)
class Solution:
    """A batch of fits, in the units of their `Problem`.

    Attributes:
        status, iterations: (B,) integers.
        history: (B, T) relative residuals; a problem that finished early repeats its last.
        signal: (B, p) parameters of a linear structure; by default they are taken from the factors.
        noise: (B,) standard deviation of the noise; by default it is taken from the residual.
        rank: (B,) where the solver chose it; the columns past it are zero.
        rank_of_x: (B,) where it is less, as the other columns span the offsets.
        poles: those of a pole fit.
        components: for each side, (B, n): the part of the matrix that each row lies in, where no entry joins some.
    """

    left: Tensor
    right: Tensor
    status: Tensor
    iterations: Tensor
    history: Tensor
    prior: PriorState | None = None
    signal: Tensor | None = None
    noise: Tensor | None = None
    rank: Tensor | None = None
    rank_of_x: Tensor | None = None
    poles: PoleEstimate | None = None
    components: Factors | None = None

    @property
    def factors(self) -> Factors:
        return self.left, self.right

    @property
    def ranks(self) -> Tensor:
        """`rank`, or else the factors' width."""
        return torch.full_like(self.status, self.left.shape[-1]) if self.rank is None else self.rank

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

    def continued(self, index: Tensor, rest: "Solution") -> "Solution":
        """With the problems at `index` replaced by a run that went on from them."""
        return self.merged(index, rest.after(self.iterations[index], self.history[index]))

    def _padded(self, length: int) -> "Solution":
        last = self.history[:, -1:] if self.history.shape[-1] else self.history.new_ones(len(self.history), 1)
        return replace(self, history=torch.cat([self.history, last.expand(-1, length - self.history.shape[-1])], -1))
