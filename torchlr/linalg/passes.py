"""The passes that a sweep makes over a whole factor (B, n, r): in PyTorch, and compiled."""

import torch
from torch import Tensor

from torchlr.linalg.factors import Factors, balancing, column_power, gram

GROWTH = 2  # a column whose squared size grows by this factor in a sweep has not settled
VISIBLE = 1e3  # rounding errors; a column this small beside the largest is noise, however it grows


class FactorPasses:
    """The PyTorch form."""

    def arranged(self, factor: Tensor) -> Tensor:
        """The factor in the memory layout that the back end works on. Keeping this alone saves it a copy."""
        return factor

    def gram(self, factor: Tensor, weights: Tensor | None = None) -> Tensor:
        """factor^H diag(weights) factor, for weights (B, n)."""
        return gram(factor) if weights is None else factor.mH @ (weights[..., None] * factor)

    def balancing(self, moments: Factors, jitter: float) -> tuple[Factors, Tensor]:
        """`factors.balancing`."""
        return balancing(moments, jitter)

    def relaxed(self, old: Tensor, new: Tensor, relaxation: Tensor | None) -> tuple[Tensor, Tensor]:
        """`old` moved `relaxation` (B,) times the way to `new`, which it may overwrite; and the `column_power`."""
        if relaxation is not None:
            new = torch.lerp(old, new, relaxation[:, None, None].to(new.dtype))
        return new, column_power(new - old)

    def rebased(self, factor: Tensor, change: Tensor) -> Tensor:
        """`factor @ change` for (B, r, r) matrices, which may overwrite `factor`."""
        return factor @ change

    def transformed(self, factor: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """`rebased`, and its `column_power`."""
        factor = factor @ change
        return factor, column_power(factor)

    def progress(self, old: Factors, new: Factors, steps: Factors, floor: float) -> tuple[Tensor, Tensor]:
        """A sweep's relative change of X, (B,); and the same, but infinite while a column grows from almost nothing.

        Such a column moves X by almost nothing, for now. The arguments are the `column_power` of the factors before
        and after the sweep, whose columns are orthogonal, and of their steps. `floor` is added to ||X||^2.
        """
        before, after = old[0] * old[1], new[0] * new[1]
        moved = torch.addcmul(steps[0] * old[1], steps[1], old[0]).sum(-1)
        moved = (moved / torch.maximum(after.sum(-1) + floor, moved)).sqrt().double()
        before, after = before.sort(-1).values, after.sort(-1).values
        least = torch.maximum(GROWTH * before, (VISIBLE * torch.finfo(after.dtype).eps) ** 2 * after[:, -1:])
        return moved, moved.masked_fill((after > least).any(-1) & (moved >= 0), torch.inf)
