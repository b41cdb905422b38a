"""Losses on the whitened residual."""

from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.linalg.factors import Factors


class Loss:
    """The sum of squares. Any other loss is a subclass, minimised by iteratively reweighted least squares."""

    name = "squares"

    def weights(self, misfit: Misfit, factors: Factors) -> Tensor | None:
        """The weight (B, m) of each squared error of `misfit` in the sweep that starts from `factors`, or None."""
        return None
