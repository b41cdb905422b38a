"""The passes that a sweep makes over a whole factor (B, n, r): in PyTorch, and compiled."""

import torch
from torch import Tensor

from torchlr.linalg.factors import column_power, gram


class FactorPasses:
    """The PyTorch form."""

    def gram(self, factor: Tensor, weights: Tensor | None = None) -> Tensor:
        """factor^H diag(weights) factor, for weights (B, n)."""
        return gram(factor) if weights is None else factor.mH @ (weights[..., None] * factor)

    def relaxed(self, old: Tensor, new: Tensor, relaxation: Tensor | None) -> tuple[Tensor, Tensor]:
        """`old` moved `relaxation` (B,) times the way to `new`, which it may overwrite; and the `column_power`."""
        if relaxation is not None:
            new = torch.lerp(old, new, relaxation[:, None, None].to(new.dtype))
        return new, column_power(new - old)

    def transformed(self, factor: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """`factor @ change` for (B, r, r) matrices, which may overwrite `factor`; and its `column_power`."""
        factor = factor @ change
        return factor, column_power(factor)
