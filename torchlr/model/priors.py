"""What the solvers ask of a prior on the factors, and the simplest one: a fixed ridge."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.backends.penalty import Penalty
from torchlr.linalg.factors import Factors, identity, jitter_for
from torchlr.linalg.rows import invert_each


@dataclass(kw_only=True)
class NewRowPrior:
    """The `Penalty` on a row that the fit has not seen, for both sides: (B, 2, r, r), (B, 2, r, r) and (B, 2, r)."""

    precision: Tensor
    mean_covariance: Tensor
    linear: Tensor

    def penalty(self, side: int, weight_sums: Tensor) -> Penalty:
        """That of rows with these sums of weights, (B, n)."""
        return Penalty(
            precision=self.precision[:, side, None],
            linear=self.linear[:, side, None],
            mean_covariance=self.mean_covariance[:, side, None],
            weight_sums=weight_sums[..., None],
        )


@dataclass(kw_only=True)
class FeatureSlopes:
    """A new row with features f has the mean `intercept` (B, 1, r) + f `slopes` (B, k, r), and this `precision`."""

    slopes: Tensor
    intercept: Tensor
    precision: Tensor


@dataclass(kw_only=True)
class RowCovariances:
    """The posterior covariances E[conj(x) x^T] of a factor's rows: `exact` (B, n, r, r), or else by their weights.

    A row whose weights sum to w then has noise_variance (w moment + precision)^-1, conjugated.
    """

    weight_sums: Tensor
    moment: Tensor
    precision: Tensor
    noise_variance: Tensor
    exact: Tensor | None = None

    def at(self, rows: Tensor) -> Tensor:
        """Those of the `rows` (q,), as (B, q, r, r)."""
        if self.exact is not None:
            return self.exact[:, rows]
        rows, repeats = rows.unique(return_inverse=True)
        inverses = invert_each(self.weight_sums[:, rows, None, None] * self.moment[:, None] + self.precision[:, None])
        return (self.noise_variance[:, None, None, None] * inverses.conj())[:, repeats]


class Prior(ABC):
    """A prior as the model states it. Its tensors lead with the batch."""

    ridge: Tensor | None = None
    """(B,) the weight of ||L||^2 + ||R||^2, where that is all of the prior; None for one that is learned."""

    @property
    def is_flat(self) -> bool:
        """Whether no penalty is stated: the ridge is zero and has no gradient, or there is none."""
        return self.ridge is None or not (self.ridge.requires_grad or bool(self.ridge.any()))

    def scaled(self, factor: Tensor) -> Prior:
        """The same prior for a misfit that is `factor` (B,) times as heavy."""
        return self

    @property
    def has_features(self) -> bool:
        """Whether the mean of a factor's rows is regressed on something that is known of them."""
        return False

    @abstractmethod
    def start(
        self, misfit: Misfit, factors: Factors, *, symmetric: bool, rough: Tensor | bool, offsets: bool = False
    ) -> PriorState:
        """The state before its first `update`. `rough` factors are a spectral start, not an earlier fit."""


class PriorState(ABC):
    """A prior in the course of a solve. It gives each half-step its penalty, and chooses the basis of the factors."""

    @property
    def deviation(self) -> Tensor | None:
        """The noise's standard deviation, (B,), where it was learned."""
        return None

    @property
    def noise_weights(self) -> Factors | None:
        """For each side, (B, n): each row's inverse noise level, where they were learned to differ."""
        return None

    @property
    def is_annealing(self) -> Tensor | None:
        """(B,): whether the last sweep had a penalty that is not yet the model's, so that it cannot be the last."""
        return None

    def predictive_weights(self, side: int) -> Tensor | None:
        """The inverse of each row's expected noise level, which is lower than its weight where that is in doubt."""
        return None

    def degrees_of_freedom(self, misfit: Misfit, rank: int) -> Factors:
        """The effective number of parameters of each factor, (B,)."""
        rows, cols = (rank * (n - rank / 2).clamp(min=0) for n in misfit.measured_rows)
        return rows, cols

    def column_strengths(self, misfit: Misfit) -> Tensor | None:
        """(B, r): how much of y each column but the offsets explains, over what one could of noise; if known."""
        return None

    def supported_rank(self, misfit: Misfit) -> Tensor | None:
        """How many columns explain more than noise could, or are offsets: (B,), where the prior can tell."""
        return None

    def covariances(self, misfit: Misfit, side: int) -> RowCovariances | None:
        """The posterior covariance of each row of `side`, where the prior keeps one."""
        return None

    def slopes(self, side: int) -> FeatureSlopes | None:
        """The prior of a new row, given the features that the caller gave for `side`."""
        return None

    @abstractmethod
    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        """The penalty on the factor of `side`, and the prior with what that taught it."""

    @abstractmethod
    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        """The r x r matrices that take each factor to a balanced, orthogonal basis, and the prior in that basis."""

    @abstractmethod
    def for_new_rows(self, factors: Factors) -> NewRowPrior:
        """What `fold_in` needs."""


@dataclass
class Ridge(Prior, PriorState):
    """ridge (||L||^2 + ||R||^2)."""

    ridge: Tensor

    def scaled(self, factor: Tensor) -> Prior:
        return Ridge((self.ridge * factor).to(factor.dtype))

    def start(
        self, misfit: Misfit, factors: Factors, *, symmetric: bool, rough: Tensor | bool, offsets: bool = False
    ) -> PriorState:
        return self

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        zero = fixed.new_zeros(len(fixed), 1, fixed.shape[-1])
        return Penalty(precision=self.ridge[:, None, None].expand(zero.shape), linear=zero), self

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        moments = misfit.passes.gram(factors[0]), misfit.passes.gram(factors[1])
        return misfit.passes.balancing(moments, jitter_for(factors[0]))[0], self

    def for_new_rows(self, factors: Factors) -> NewRowPrior:
        precision = self.ridge[:, None, None, None] * identity(factors[0]).expand(2, -1, -1)
        zeros = torch.zeros_like(precision)
        return NewRowPrior(precision=precision, mean_covariance=zeros, linear=zeros[..., 0])
