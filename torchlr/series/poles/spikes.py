"""Outliers near the ends of a series, which a search over the ranks takes for short transients.

k poles near zero can match any k first samples, and k near infinity any k last ones. Such a fit leaves no error to show
the outlier, so it is compared with fits that have fewer of those poles and leave a sample or two out.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.factors import power
from torchlr.series.poles.basis import first_of_pair
from torchlr.series.poles.observations import Observations, Samples
from torchlr.series.poles.order import PoleSet, order_penalty
from torchlr.series.poles.search import Beam, Search, weighted_residual

_FAST = 0.1  # decay or growth for each sample
_MOST_SPIKES = 3  # at one end
_SPIKE_PRICE = 0.5  # of a pole's: where either fits one sample, it is an outlier
_STEPS = 3  # the other poles start near their places


@dataclass(frozen=True)
class _Account:
    """One problem's poles (1, 1, r), and which of its samples (1, C, m) they are to fit."""

    poles: Tensor
    kept: Tensor
    criterion: float


def without_spikes(search: Search, chosen: PoleSet) -> tuple[Observations, PoleSet]:
    """The data less the samples that outliers explain better than fast poles do, and the poles that remain."""
    data, poles, ranks = search.data, chosen.poles.clone(), chosen.rank.clone()
    if not isinstance(data, Samples) or len(data.grid) > 1:
        return data, chosen
    kept = torch.ones_like(data.y, dtype=torch.bool)
    used = torch.arange(poles.shape[-1], device=poles.device) < ranks[:, None]
    for index in (used & (poles[:, 0].abs().log().abs() > _FAST)).any(1).nonzero():
        one = search.select(index)
        best = _account(one, poles[index, :, : int(ranks[index])], kept[index])
        for side in (-1, 1):
            best = min([best, *_rivals(one, best, side)], key=lambda account: account.criterion)
        if not best.kept.all():
            rank = best.poles.shape[-1]
            kept[index], ranks[index], poles[index] = best.kept, rank, pad(best.poles, (0, poles.shape[-1] - rank))
    return _without(data, kept), PoleSet(poles=poles, rank=ranks)


def _rivals(search: Search, start: _Account, side: int) -> Iterator[_Account]:
    """Fits without the fastest poles that decay (`side` -1) or grow (1), and with no more spikes than poles dropped."""
    poles = start.poles[0, 0]
    rates = poles.abs().log() * side
    for rate in rates[(rates > _FAST) & ~(first_of_pair(poles[None])[0] & search.data.real)].unique():
        rival = replace(start, poles=start.poles[..., rates < rate])
        for _ in range(min(int((rates >= rate).sum()), _MOST_SPIKES)):
            data = _without(search.data, rival.kept)
            errors = power(weighted_residual(data, rival.poles)).masked_fill(data.weights == 0, -1)
            kept = rival.kept.flatten().index_fill(0, errors.argmax(), False).view_as(errors)
            yield (rival := _account(search, rival.poles, kept))


def _account(search: Search, poles: Tensor, kept: Tensor) -> _Account:
    search, rank = replace(search, data=_without(search.data, kept)), poles.shape[-1]
    beam = search.settle(Beam.of(poles[:, None]), steps=_STEPS) if rank else search.empty()
    penalty = order_penalty(search.data, rank) + _SPIKE_PRICE * order_penalty(search.data, 1) * (~kept).sum()
    return _Account(poles=beam.poles[:, 0], kept=kept, criterion=float(beam.score[0] + penalty))


def _without(data: Observations, kept: Tensor) -> Samples:
    """The data with the other samples taken as fitted exactly. They still count, so that the scores compare."""
    assert isinstance(data, Samples)
    return replace(data, y=data.y * kept, weights=data.weights * kept)
