"""A sum of damped exponentials, as the pole fit leaves it."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(kw_only=True)
class PoleEstimate:
    """The poles of a batch of series, and their uncertainty, in normalised units. Past a problem's rank all is zero.

    Attributes:
        poles: (B, r).
        coefficients: (B, r) the signal in the orthonormal basis of the poles.
        information: (B, 2r, 2r) the R factor of the measured tangent basis.
        deviation: (B,) the noise's standard deviation beside it.
        loss: (B,) the relative squared residual.
        spread: (B,) the energy over all samples that unit noise on the data gives to the fit.
    """

    poles: Tensor
    coefficients: Tensor
    information: Tensor
    deviation: Tensor
    loss: Tensor
    spread: Tensor
