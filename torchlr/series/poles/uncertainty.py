"""How the noise on the measurements reaches the signal, on the samples that were not measured too."""

import torch
from torch import Tensor

from torchlr.linalg.decompositions import triangle
from torchlr.linalg.factors import identity
from torchlr.series.poles.newton import Amplitudes, solve_upper
from torchlr.series.poles.observations import Observations
from torchlr.series.poles.space import Space

_RUNAWAY_ENERGY = 4  # times that of the data: more than any steady signal has in its gaps
_ROUNDING_ENERGY = 1e24  # this large, it is rounding that holds a mode in check, and that would pass for information


def covariance_roots(
    space: Space, coefficients: Tensor, information: Tensor, deviation: Tensor
) -> tuple[Tensor, Tensor]:
    """The linearised error of each channel, as two matrices that multiply independent unit noise.

    Args:
        information: (B, G, k, k) each group's R factor of the measured tangent functions.
        deviation: (B, G) the noise beside it.

    Returns:
        (B, C, r, K r): the error of the amplitudes if the poles were known, from the noise of their own group.
        (B, C, r + P, P): the error in the functions of order 1 that follows from that of the poles.
    """
    (size, channels, rank), moves = coefficients.shape, space.moves
    width, deviation = channels * rank // information.shape[1], deviation[..., None, None]
    velocity = space.velocity(coefficients).reshape(*information.shape[:2], -1, moves)
    jacobian = information[..., width:, width:] @ velocity / deviation.clamp(min=1e-100)
    along = solve_upper(triangle(jacobian.flatten(1, 2))[:, None], velocity, left=False)
    inverse = solve_upper(information[..., :width, :width], identity(information[..., :width, :width]))
    within = -inverse @ information[..., :width, width:] @ along
    shared = torch.cat([part.reshape(size, channels, -1, moves) for part in (within, along)], 2)
    return (inverse * deviation).reshape(size, channels, rank, width), shared


def _energy(gram: Tensor, columns: Tensor) -> Tensor:
    """The energy (B, C) over all samples of the signals with coefficients (B, C, k, n)."""
    return ((gram[:, None] @ columns) * columns.conj()).real.sum((-2, -1)).abs()


def _typical(data: Observations, values: Tensor, rank: int) -> Tensor:
    """The mean of values (B, C) over the channels, but for those with too few samples to fix their amplitudes."""
    values = values.unflatten(1, (data.y.shape[1], -1)).mean(2)
    counted = (data.spare(rank) > 0) | (data.counts == data.counts.amax(1, keepdim=True))
    return torch.where(counted, values, 0.0).sum(1) / counted.sum(1)


def variance_inflation(data: Observations, fit: Amplitudes) -> Tensor:
    """The noise that the amplitudes pass to a whole channel, (B,): about 1 for each pole that is seen well."""
    factor = fit.triangle[..., : fit.width, : fit.width]
    inverse = solve_upper(factor, identity(factor)).reshape(*fit.coefficients.shape, -1)
    return _typical(data, _energy(fit.space.gramian(0), inverse), fit.space.rank)


def runs_away(data: Observations, fit: Amplitudes) -> Tensor:
    """Whether some channel is far larger in its gaps than on the data, and of unknown size there: (B,)."""
    rank, gram = fit.space.rank, fit.space.gramian(1)
    energy = _energy(gram[:, :rank, :rank], fit.coefficients[..., None])
    deviation = data.deviations(fit.losses, rank)
    own, shared = covariance_roots(fit.space, fit.coefficients, fit.triangle[..., :-1, :-1], deviation)
    sure = _energy(gram[:, :rank, :rank], own) + _energy(gram, shared) <= energy / 4
    if data.y.shape[1] == 1:  # the channels share one unit
        energy = energy.mean(1, keepdim=True)
    return ((energy > _RUNAWAY_ENERGY) & ((~sure & deviation.isfinite()) | (energy > _ROUNDING_ENERGY))).any(1)
