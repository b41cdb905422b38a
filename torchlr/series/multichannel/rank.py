"""What the search for poles does differently with many channels: it counts only the modes that they share."""

import math

import torch
from torch import Tensor

from torchlr.series.poles.observations import Observations, Samples

_SEARCHED_CHANNELS = 24  # shared modes show in this many of the channels
# The k-th pole must also take k times this share of the innovations' variance. A real panel has hundreds of weak lines,
# which cost the search r^3 and which the field holds for nothing.
_RISING_SHARE = 1e-3
# What taking the noise as correlated gains in the score: by chance, and for each sample where it plainly is.
_CHANCE_GAIN, _CLEAR_GAIN = 10.0, 0.02


def sharing_prices(data: Observations, ranks: int, gain: Tensor, final: bool) -> Tensor:
    """(B, ranks): what the fits of rank 0 and up add to their scores, given the `correlation_gain` of the highest.

    Where the noise is correlated, a mode can take some of each channel's own wandering, so every amplitude pays BIC's
    price as well. That is for the `final` choice alone: during the climb, modes that are yet to be found pass for
    correlated noise. In white noise nothing is added.
    """
    rank = torch.arange(ranks, device=gain.device)
    amplitudes = rank * data.scalars * data.counts.clamp(min=1).log().sum(1, keepdim=True)
    prices = final * amplitudes + _RISING_SHARE * data.count[:, None] * rank * (rank + 1) / 2
    return prices * correlation_shown(data, gain)[:, None]


def correlation_shown(data: Observations, gain: Tensor) -> Tensor:
    """(B,): from 0 for white noise to 1 for noise that is plainly correlated."""
    return ((-gain - _CHANCE_GAIN) / (_CLEAR_GAIN * data.count.clamp(min=1))).clamp(0, 1)


def some_channels(data: Observations) -> Samples | None:
    """Evenly spaced channels of the samples, if there are more than the search for shared modes needs."""
    if not isinstance(data, Samples) or data.channels <= _SEARCHED_CHANNELS:
        return None
    step = math.ceil(data.channels / _SEARCHED_CHANNELS)
    return data.of_channels(torch.arange(0, data.channels, step, device=data.y.device))
