"""The largest singular value that noise alone gives: the yardstick of ranks, ridges and floors (Marchenko-Pastur)."""

from torch import Tensor

from torchlr.backends.misfit import Misfit
from torchlr.linalg.factors import ratio


def noise_share(misfit: Misfit) -> Tensor:
    """(B,): the loss that one column of the factors can take off white noise of unit variance."""
    rows, cols = misfit.measured_rows
    return (rows.sqrt() + cols.sqrt()).square()


def noise_edge(misfit: Misfit) -> Tensor:
    """(B,): the largest singular value of A*(e) for such noise e. A ridge of this size switches that column off."""
    (rows, cols), weights = misfit.measured_rows, misfit.weight_sums[0].sum(1)
    return (noise_share(misfit) * ratio(weights, rows * cols)).sqrt().to(weights.dtype)
