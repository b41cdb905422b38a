"""Samples as correlated noise, which is what their modes have to beat."""

import math

import torch
from torch import Tensor

from torchlr.linalg.decompositions import triangle
from torchlr.linalg.factors import identity, power, ratio
from torchlr.series.poles.observations import Observations
from torchlr.structures.hankel import coordinates

_CHANCE_PAIRS = 4  # so few pairs of samples are often well correlated by chance
_LEAST_INNOVATION = 0.01  # of the residual: one that is more predictable than this holds a mode
_DENSE_SHARE, _LONG_GAP = 2 / 3, 0.1  # of a series


def correlation_gain(data: Observations, residual: Tensor) -> Tensor:
    """The change in score from taking a `weighted_residual` as correlated noise, where that pays.

    Real records wander, and their channels wander together. Were the noise taken as white, ever more modes would be
    spent on that. It is taken as first-order autoregressive along each axis in turn, and what is left of each channel
    is regressed on the one most like it.
    """
    total = torch.zeros_like(data.count)
    weight, price = data.gram().sqrt(), data.counts.clamp(min=1).log()
    errors, seen = ratio(data.adjoint(residual), weight), weight > 0

    def change(product: Tensor, energies: Tensor, pairs: Tensor, price: Tensor) -> Tensor:
        freedom = (pairs - _CHANCE_PAIRS).clamp(min=0)
        return (freedom * (1 - ratio(power(product), energies)).clamp(min=_LEAST_INNOVATION).log() + price).clamp(max=0)

    for axis, times in enumerate(coordinates(torch.arange(data.length, device=total.device), data.grid)):
        stride = math.prod(data.grid[axis + 1 :])
        pairs = seen & seen.roll(stride, -1) & (times > 0)
        late, early = errors * pairs, errors.roll(stride, -1) * pairs
        product, energy = (late * early.conj()).sum(-1), power(early).sum(-1)
        gain = change(product, energy * power(late).sum(-1), pairs.sum(-1), price)
        total, pays = total + gain.sum(1), gain[..., None] < 0
        errors = torch.where(pays, late - ratio(product, energy)[..., None] * early, errors)
        seen = torch.where(pays, pairs, seen)
    if data.channels > 1:
        seen = seen.double()
        energy = power(errors) @ seen.mT
        gain = change(
            errors @ errors.mH, energy * energy.mT, seen @ seen.mT, price[..., None] + math.log(data.channels)
        )
        total = total + (gain * (1 - identity(gain))).amin(-1).sum(1) * (1 - 1 / data.channels)
    return total * data.scalars


def prediction_gain(data: Observations) -> Tensor:
    """The change in score (B,) from predicting each sample of a series by the two before it, with no modes.

    Samples that follow a gap are taken to gain as much as the others. So it is zero unless the gaps are few and short.
    """
    if data.channels > 1 or len(data.grid) > 1 or data.length * _LONG_GAP < 1:
        return torch.zeros_like(data.count)
    weight, times = data.gram()[:, 0].sqrt(), torch.arange(1, data.length + 1, device=data.y.device)
    longest = (times - (times * (weight > 0)).cummax(1).values).amax(1)
    dense = (weight.count_nonzero(1) > _DENSE_SHARE * data.length) & (longest <= _LONG_GAP * data.length)
    if not dense.any():
        return torch.zeros_like(data.count)
    unbroken = (weight > 0).unfold(1, 3, 1).all(-1)
    triples = ratio(data.adjoint(data.y)[:, 0], weight).unfold(1, 3, 1) * unbroken[..., None]
    spare = unbroken.sum(1) - _CHANCE_PAIRS
    share = power(triangle(triples)[:, -1, -1]) / spare * data.count / data.scalars  # y has unit norm
    return torch.where(dense & (spare > 0) & (share > 0), data.count * share.log(), 0.0)
