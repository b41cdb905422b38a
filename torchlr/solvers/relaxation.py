"""How far to over-relax alternating least squares."""

from collections.abc import Sequence

from torch import Tensor


def best_relaxation(degrees_of_freedom: Sequence[Tensor | float], count: Tensor) -> Tensor:
    """Young's optimal factor for two blocks, whose coupling is that of two random subspaces of the measurements.

    With a share q of the measurements spent on each factor, it cuts the error by q / (1 - q) a sweep, not 4q (1 - q).
    The share is raised for the rows with the fewest measurements, which converge last.
    """
    first, second = ((1.3 * free / count.clamp(min=1)).clamp(max=0.4) for free in degrees_of_freedom)
    coupling = (first * (1 - second)).sqrt() + (second * (1 - first)).sqrt()
    return (2 / (1 + (1 - coupling.square()).sqrt())).detach()
