"""What the solvers ask of the prior on the two factors, and the simplest one: a fixed ridge."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.backends.misfit import Misfit
from torchlr.backends.penalty import Penalty
from torchlr.linalg.factors import Factors, identity, jitter_for, ratio
from torchlr.model.offsets import OFFSETS, centring_and_balancing, pinned
from torchlr.model.posterior import FactorPosterior


class Prior(ABC):
    """A prior as the model states it. Its tensors lead with the batch."""

    ridge: Tensor | None = None
    """(B,) the weight of ||L||^2 + ||R||^2, where that is all of the prior; None for one that is learned."""
    searching: bool = False
    """Whether the factors have columns to spare, as in a search for the rank."""
    earlier: PriorState | None = None
    """The state of an earlier fit to go on from, at factors with its leading columns."""

    @property
    def is_flat(self) -> bool:
        """Whether no penalty is stated: the ridge is zero and has no gradient, or there is none."""
        return self.ridge is None or not (self.ridge.requires_grad or bool(self.ridge.any()))

    @property
    def drift(self) -> float:
        """The share of the residual by which a sweep may go on moving X once the predictions have settled."""
        return 0.0

    @property
    def has_features(self) -> bool:
        """Whether the mean of a factor's rows is regressed on something that is known of them."""
        return False

    def scaled(self, factor: Tensor) -> Prior:
        """The same prior for a misfit that is `factor` (B,) times as heavy."""
        return self

    def continuing(self, earlier: PriorState | None, *, searching: bool = False) -> Prior:
        """The same prior, for a fit that goes on from an `earlier` one."""
        return self

    def keeps_row_covariances(self, misfit: Misfit, rank: int) -> bool:
        """Whether each row gets a posterior covariance of its own, at r^2 operations an entry and r^3 a row."""
        return False

    @abstractmethod
    def start(
        self,
        misfit: Misfit,
        factors: Factors,
        *,
        symmetric: bool,
        offsets: bool,
        rough: Tensor | bool,
        dispersion: float | None,
    ) -> PriorState:
        """The state before its first `update`. `rough` factors are a spectral start, not an earlier fit."""


class PriorState(ABC):
    """A prior in the course of a solve. It gives each half-step its penalty, and chooses the basis of the factors."""

    @property
    def deviation(self) -> Tensor | None:
        """The noise's standard deviation, (B,), where the fit is a posterior and not a point."""
        return None

    @property
    def noise_weights(self) -> Factors | None:
        """For each side, (B, n): each row's inverse noise level, where they were learned to differ."""
        return None

    @property
    def levels_differ(self) -> Tensor | bool:
        """(B,): which problems those are."""
        return False

    @property
    def is_annealing(self) -> Tensor | None:
        """(B,): whether the last sweep had a penalty that is not yet the model's, so that it cannot be the last."""
        return None

    def degrees_of_freedom(self, misfit: Misfit, rank: int) -> Factors:
        """The effective number of parameters of each factor, (B,)."""
        rows, cols = (rank * (n - rank / 2).clamp(min=0) for n in misfit.measured_rows)
        return rows, cols

    def column_strengths(self, misfit: Misfit) -> Tensor | None:
        """(B, r): how much of y each column but the offsets explains, over what one could of noise; if known."""
        return None

    def refinement(self) -> tuple[Tensor, PriorState] | None:
        """Where a second stage of the prior promises to help, (B,), and the state to start it from; if it has one."""
        return None

    def value(self, misfit: Misfit, factors: Factors, deviance: Tensor, dispersion: float | None) -> Tensor:
        """Twice `Model.objective` for real data, (B,), given the likelihood's `deviance` and `dispersion`."""
        left, right = (self.penalty(misfit, side, factors[1 - side])[0].value(factors[side]) for side in (0, 1))
        total = deviance + left + right
        return profile(misfit, total) if dispersion is None else total / dispersion

    @abstractmethod
    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        """The penalty on the factor of `side`, and the prior with what that taught it."""

    @abstractmethod
    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        """The r x r matrices that take each factor to a balanced, orthogonal basis, and the prior in that basis."""

    @abstractmethod
    def posterior(self, misfit: Misfit, side: int, factors: Factors) -> FactorPosterior:
        """What the prior knows of the factor of `side`, but for its mean and its units."""


def rounding_variance(misfit: Misfit) -> Tensor:
    """(B,): the least noise variance. It is below what rounding leaves."""
    precision = torch.finfo(misfit.like.dtype)
    return precision.eps**2 * ratio(misfit.total_power, misfit.count) / 100


def profile(misfit: Misfit, squares: Tensor) -> Tensor:
    """(B,): minus twice the Gaussian log-likelihood of this sum of `squares`, at the noise variance that suits it."""
    variance = ratio(squares, misfit.count).maximum(rounding_variance(misfit))
    return misfit.count * (1 + variance.clamp(min=torch.finfo(variance.dtype).tiny).log())


@dataclass
class Ridge(Prior, PriorState):
    """ridge (||L||^2 + ||R||^2)."""

    ridge: Tensor

    def scaled(self, factor: Tensor) -> Prior:
        return Ridge((self.ridge * factor).to(factor.dtype))

    def start(self, misfit: Misfit, factors: Factors, *, offsets: bool, **_: object) -> PriorState:
        return RidgeBesideOffsets(self.ridge) if offsets else self

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        zero = fixed.new_zeros(len(fixed), 1, fixed.shape[-1])
        return Penalty(precision=self.ridge[:, None, None].expand(zero.shape), linear=zero), self

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        moments = misfit.passes.gram(factors[0]), misfit.passes.gram(factors[1])
        return misfit.passes.balancing(moments, jitter_for(factors[0]))[0], self

    def posterior(self, misfit: Misfit, side: int, factors: Factors) -> FactorPosterior:
        precision = self.ridge[:, None, None] * identity(factors[0])
        return FactorPosterior.of_penalty(precision, torch.zeros_like(precision[:, 0]))


@dataclass
class RidgeBesideOffsets(PriorState):
    """ridge (||U||^2 + ||V||^2). The offsets have the units of X, not of a factor, and bear no penalty."""

    ridge: Tensor

    def _terms(self, side: int, like: Tensor) -> tuple[Tensor, Tensor]:
        precision = self.ridge[:, None, None] * pad(identity(like)[OFFSETS:], (0, 0, OFFSETS, 0))
        return pinned(side, precision, torch.zeros_like(precision[:, 0]))

    def value(self, misfit: Misfit, factors: Factors, deviance: Tensor, dispersion: float | None) -> Tensor:
        free = factors[0][..., OFFSETS:], factors[1][..., OFFSETS:]
        return Ridge(self.ridge).value(misfit, free, deviance, dispersion)

    def penalty(self, misfit: Misfit, side: int, fixed: Tensor) -> tuple[Penalty, PriorState]:
        precision, linear = self._terms(side, fixed)
        return Penalty(precision=precision[:, None], linear=linear[:, None]), self

    def update(self, misfit: Misfit, factors: Factors, loss: Tensor) -> tuple[Factors, PriorState]:
        left, right = (misfit.passes.gram(factor) for factor in factors)
        rows, cols = (factor.mean(1, keepdim=True) for factor in factors)
        return centring_and_balancing((left, right), (rows, cols), misfit.passes), self

    def posterior(self, misfit: Misfit, side: int, factors: Factors) -> FactorPosterior:
        return FactorPosterior.of_penalty(*self._terms(side, factors[0]))
