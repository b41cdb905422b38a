"""Losses on the whitened residual e, whose standard deviation is s."""

from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.linalg.factors import Factors


class Loss:
    """The sum of squares."""

    name = "squares"
    rejects = False
    """Whether the outliers are found first, and left out of the fit."""

    def weights(self, misfit: Misfit, factors: Factors) -> Tensor | None:
        """The weight (B, m) of each squared error of `misfit` in the sweep that starts from `factors`, or None."""
        return None


class RobustLoss(Loss):
    """Least squares, once `torchlr.robust` has left the outliers out."""

    name = "robust"
    rejects = True


LOSSES = {loss.name: loss for loss in (Loss(), RobustLoss())}
