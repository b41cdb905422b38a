"""Samples as correlated noise, which is what their modes have to beat."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.factors import identity, power, ratio
from torchlr.series.poles.observations import Observations
from torchlr.structures.hankel import coordinates

_CHANCE_PAIRS = 4  # so few pairs of samples are often well correlated by chance
_LEAST_INNOVATION = 0.01  # of the residual: one that is more predictable than this holds a mode
_SHORT_LAGS = 4  # within which noise may be correlated
_LINES = 2.5  # times the mean squared correlation that noise has at longer lags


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


def holds_lines(errors: Tensor, seen: Tensor) -> Tensor:
    """Whether errors (B, N), zero where not `seen`, are correlated at long lags, as a sum of undamped modes is.

    Among many modes of one size, none stands out of the others, and the first that are fitted do not pay.
    """
    length, seen = errors.shape[1], seen.double()

    def lagged_products(values: Tensor) -> Tensor:
        return torch.fft.ifft(power(torch.fft.fft(values, 2 * length)))[:, : length // 2 + 1]

    # Wandering is correlated at long lags too, so what the sample before predicts is taken out.
    pairs = seen * pad(seen[:, :-1], (1, 0))
    late, early = errors * pairs, errors.roll(1, 1) * pairs
    slope = ratio(torch.linalg.vecdot(early, late), power(early).sum(1))[:, None]
    persists = slope.abs() > 0.5
    errors, seen = torch.where(persists, late - slope * early, errors), torch.where(persists, pairs, seen)

    products, counts = lagged_products(errors), lagged_products(seen).real.round()
    squares = ratio(power(products), power(products[:, :1]))
    bartlett = 1 + 2 * squares[:, 1 : _SHORT_LAGS + 1].sum(1)
    expected = ratio(counts, counts[:, :1].square())[:, _SHORT_LAGS + 1 :].sum(1) * bartlett
    return squares[:, _SHORT_LAGS + 1 :].sum(1) > _LINES * expected
