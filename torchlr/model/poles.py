"""A sum of damped exponentials, as the pole fit leaves it."""

from dataclasses import dataclass, replace

from torch import Tensor

from torchlr.linalg.batches import select


@dataclass(kw_only=True)
class PoleEstimate:
    """The poles of a batch of series, and their uncertainty, in normalised units. Past a problem's rank all is zero.

    A signal has d dimensions and C channels, measured in G independent groups. Each of these three is left out of the
    shapes where it is 1.

    Attributes:
        poles: (B, d, r).
        coefficients: (B, C, r) the signal in the basis of the poles.
        information: (B, G, k, k) the R factor of the measured tangent basis, with k = (1 + d) r C / G.
        deviation: (B, G) the noise's standard deviation beside it.
        loss: (B,) the relative squared residual; where channels have their own noise, its geometric mean.
        inflation: (B,) the energy over all samples that unit noise on the data gives to the fit.
        channel_loss: (B, C) the squared residuals that weighted the channels, where they have their own noise.
    """

    poles: Tensor
    coefficients: Tensor
    information: Tensor
    deviation: Tensor
    loss: Tensor
    inflation: Tensor
    channel_loss: Tensor | None = None

    def of_rank(self, index: Tensor, rank: int) -> "PoleEstimate":
        """The problems at `index`, which have this rank: with no zeros past it, and d, C and G in the shapes."""
        part, size, width = select(self, index), len(index), self.poles.shape[-1]
        used = part.information.shape[-1] // width * rank
        return replace(
            part,
            poles=part.poles.reshape(size, -1, width)[..., :rank],
            coefficients=part.coefficients.reshape(size, -1, width)[..., :rank],
            information=part.information[..., :used, :used].reshape(size, -1, used, used),
            deviation=part.deviation.reshape(size, -1),
        )
