"""The distribution of a measurement y, given the value that the model fits to it, A(X)."""

from typing import ClassVar

import torch
from torch import Tensor

from torchlr.linalg.factors import power


class Likelihood:
    """Gaussian noise of unknown variance. A subclass is fitted by iteratively reweighted least squares.

    Each method works element by element, on tensors (B, m). Near `fit`, the deviance is taken to be
    `weights` |`response` - A(X)|^2 plus a constant, and a sweep lowers that sum.
    """

    name: ClassVar[str] = "squares"
    is_quadratic: ClassVar[bool] = True
    """Whether the deviance is the squared error, so that there is nothing to reweight and y may have any units."""
    dispersion: ClassVar[float | None] = None
    """The noise variance that goes with `weights`, where the distribution fixes it."""
    rejects: ClassVar[bool] = False
    """Whether the outliers are found first, and left out of the fit."""

    def value(self, y: Tensor, fit: Tensor) -> Tensor:
        """The deviance: minus twice the log-likelihood, at a dispersion of one."""
        return power(y - fit)

    def weights(self, y: Tensor, fit: Tensor) -> Tensor:
        """Half the deviance's curvature, or a bound on it."""
        return torch.ones_like(fit.real)

    def response(self, y: Tensor, fit: Tensor) -> Tensor:
        """The working response: `fit`, less the deviance's slope over its curvature."""
        return y

    def mean(self, fit: Tensor, variance: Tensor) -> Tensor:
        """The expected value of a new measurement, where A(X) has the posterior mean `fit` and this `variance`."""
        return fit


class WithOutliers(Likelihood):
    """Gaussian noise on the measurements that `torchlr.robust` has kept."""

    name = "robust"
    rejects = True


LIKELIHOODS = {likelihood.name: likelihood for likelihood in (Likelihood(), WithOutliers())}
