"""The quadratic term that a prior adds to a half-step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.factors import diagonal, identity
from torchlr.linalg.rows import times_rows


@dataclass(kw_only=True)
class Penalty:
    """The term x^H (precision + weight_sums mean_covariance) x - 2 Re(x^H linear) on each row x of a factor.

    Attributes:
        precision: (B, 1 or n, r), real and diagonal, or (B, 1 or n, r, r).
        linear: (B, 1 or n, r).
        inverse: that of each row's whole normal matrix, where it is already known.
        mean_covariance: (B, 1, r, r) the other factor's posterior covariance, averaged over the measurements; or None.
        weight_sums: (B, n, 1), given with it.
        coupling: the product of a factor with the blocks of the precision that join different rows; or None.
    """

    precision: Tensor
    linear: Tensor
    inverse: Tensor | None = None
    mean_covariance: Tensor | None = None
    weight_sums: Tensor | None = None
    coupling: Callable[[Tensor], Tensor] | None = None

    @property
    def diagonal(self) -> Tensor:
        diagonals = self.precision if self.precision.ndim == 3 else diagonal(self.precision)
        if self.mean_covariance is None or self.weight_sums is None:
            return diagonals
        return diagonals + self.weight_sums * diagonal(self.mean_covariance)

    @property
    def matrices(self) -> Tensor:
        """Each row's own block."""
        blocks = torch.diag_embed(self.precision) if self.precision.ndim == 3 else self.precision
        if self.mean_covariance is None or self.weight_sums is None:
            return blocks
        return blocks + self.weight_sums[..., None] * self.mean_covariance

    def times(self, x: Tensor) -> Tensor:
        product = self.precision * x if self.precision.ndim == 3 else times_rows(self.precision, x)
        if self.mean_covariance is not None and self.weight_sums is not None:
            product = product + self.weight_sums * times_rows(self.mean_covariance, x)
        return product if self.coupling is None else product + self.coupling(x)

    def descent(self, x: Tensor) -> Tensor:
        """Minus half the gradient."""
        return self.linear - self.times(x)

    def value(self, x: Tensor) -> Tensor:
        return (x.conj() * (self.times(x) - 2 * self.linear)).real.sum((1, 2), dtype=torch.float64)

    def plus(self, weight: Tensor, centre: Tensor | None = None) -> Penalty:
        """With the term weight |x - centre|^2 added; `weight` is (B, 1, r)."""
        precision = self.precision + (weight if self.precision.ndim == 3 else weight[..., None] * identity(weight))
        linear = self.linear if centre is None else self.linear + weight * centre
        return replace(self, precision=precision, linear=linear, inverse=None)
