"""The first completion of real series. EM moves slowly in long gaps, so what it starts from there matters."""

import torch
from torch import Tensor

from torchlr.linalg.decompositions import invert, qr
from torchlr.linalg.factors import gaussian, identity
from torchlr.series.multichannel.periods import seasonal_mean

_MOST_FACTORS, _STEPS = 16, 12
_FIRST_PRIOR, _LATER_PRIOR = 0.1, 2.0  # cycles' worth by which a profile leans to zero, or to that of a shorter period
_LEAST_SPECIFIC = 1e-3  # of a channel's variance, so that no factor settles on one channel alone


def first_completion(values: Tensor, seen: Tensor, periods: list[int]) -> Tensor:
    """Channels (B, C, L), standardised and zero in their gaps, completed from each other and from their own past.

    Factor analysis relates the channels at each time. Where too few are seen to fix the factors, those lean to the
    channels' seasonal profiles. What is left is interpolated.
    """
    guess = _from_own_samples(values, seen, periods)
    if values.shape[1] < 3:
        return guess
    weights, counts = seen.to(values.dtype), seen.sum(2, keepdim=True)
    factors = min(_MOST_FACTORS, values.shape[1] // 2)
    loadings = qr(values @ (values.mT @ gaussian((values.shape[1], factors), values, 0)))[0]
    eye, variance = identity(loadings), values.square().sum(2, keepdim=True) / counts
    specific = variance / 2 + _LEAST_SPECIFIC
    for step in range(_STEPS + 1):
        scaled = loadings / specific
        products = (loadings[..., None] * scaled[:, :, None]).flatten(2)
        covariances = invert((weights.mT @ products).unflatten(2, eye.shape) + eye)
        scores = covariances @ (values.mT @ scaled)[..., None]
        if step < _STEPS:
            moments = (weights @ (covariances + scores * scores.mT).flatten(2)).unflatten(2, eye.shape)
            cross = values @ scores[..., 0]
            loadings = (invert(moments + eye) @ cross[..., None])[..., 0]
            specific = (variance - (loadings * cross).sum(2, keepdim=True) / counts).clamp(min=_LEAST_SPECIFIC)
    expected = guess.mT @ scaled @ invert(loadings.mT @ scaled + eye)
    common = loadings @ (scores + covariances @ expected[..., None])[..., 0].mT
    return common + _from_own_samples(values - common, seen, periods)


def _from_own_samples(values: Tensor, seen: Tensor, periods: list[int]) -> Tensor:
    """Each channel's seasonal profile, plus an interpolation of the remainder."""
    profile = torch.zeros_like(values)
    for number, period in enumerate(periods):
        profile = seasonal_mean(values, seen, period, profile, _LATER_PRIOR if number else _FIRST_PRIOR)
    return profile + _interpolated(values - profile, seen)


def _interpolated(values: Tensor, seen: Tensor) -> Tensor:
    """Straight lines across the gaps, which fade to zero before the first sample and after the last."""
    length = values.shape[-1]
    times = torch.arange(length, device=values.device)
    before, after = (times * seen).cummax(-1).values, length - 1 - (times * seen.flip(-1)).cummax(-1).values.flip(-1)
    share = ((times - before) / (after - before).clamp(min=1)).to(values.dtype)
    return (values * seen).gather(-1, before).lerp((values * seen).gather(-1, after), share)
