"""How far to over-relax alternating least squares."""

from collections.abc import Sequence

from torch import Tensor


def best_relaxation(degrees_of_freedom: Sequence[Tensor | float], count: Tensor) -> Tensor:
    """Young's optimal factor for two blocks, whose coupling is that of two random subspaces of the measurements.

    With a share q of the measurements spent on each factor, it cuts the error by q / (1 - q) a sweep, not 4q (1 - q).
    The share is raised for the rows with the fewest measurements, which converge last.
    """
    per_measurement = 1.3 / count.detach().clamp(min=1)
    # With each share as a squared sine, the coupling is the sine of the two angles' sum.
    first, second = ((free * per_measurement).clamp(max=0.4).sqrt().asin() for free in degrees_of_freedom)
    return (2 / (1 + (first + second).cos())).detach()
