"""The periods that real channels share, such as a day and a week, and averages over them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlr.linalg.factors import power

_FEWEST_CYCLES = 2
_SIGNIFICANCE = 5.0  # standard deviations; the best of all periods reaches about 4 in a record that has none
_WEEK_BONUS = 4.5  # seven times a period is expected, and so needs far less evidence than the best of many
_BACKGROUND = 41  # frequencies whose median is the level that a line stands out of


def seasonal_mean(
    values: Tensor, weights: Tensor, period: int, prior: Tensor | float = 0.0, count: float = 1e-3
) -> Tensor:
    """The mean at each phase, repeated along the last axis, with `count` more samples of the `prior` value."""
    length = values.shape[-1]
    sums, counts = (
        pad(part, (0, -length % period)).unflatten(-1, (-1, period)).sum(-2).tile(-(-length // period))[..., :length]
        for part in (values * weights, weights.to(values.dtype))
    )
    return (sums + count * prior) / (counts + count)


def find_periods(values: Tensor, seen: Tensor) -> list[int]:
    """The periods, each a multiple of the last, of channels (C, N) that are standardised and zero in their gaps.

    A period's score is the height of the pooled periodogram above its background, summed over the period's harmonics.
    The cepstrum gives that for all periods at once. Each period's profile fills the gaps before the next is sought,
    since gaps smear its lines over other frequencies.
    """
    length, periods, device = values.shape[-1], [1], values.device
    taper = torch.hann_window(length, dtype=values.dtype, device=device)
    while 2 * periods[-1] <= length / _FEWEST_CYCLES:
        last = periods[-1]
        periodogram = power(torch.fft.rfft(values * taper, 2 * length)).mean(0)
        nearby = pad(periodogram[None], (min(_BACKGROUND, length) - 1,) * 2, "reflect")[0]
        background = nearby.unfold(0, 2 * min(_BACKGROUND, length) - 1, 1)[:, ::2].quantile(0.5, 1)
        heights = (periodogram / background.clamp(min=1e-12 * float(periodogram.mean()))).sqrt() - 1
        cepstrum = torch.fft.irfft(heights / (1.48 * heights.abs().median()))

        candidates = torch.arange(last, int(length / _FEWEST_CYCLES) + 1, last, device=device)
        cycles = (length - 1) // candidates
        owner = torch.repeat_interleave(cycles)
        multiple = torch.arange(len(owner), device=device) - (cycles.cumsum(0) - cycles)[owner] + 1
        combs = cepstrum.new_zeros(len(candidates)).index_add(0, owner, cepstrum[multiple * candidates[owner]])
        sums = candidates * (cepstrum[0] + 2 * combs)
        scores = (sums[1:] - sums[0]) / (2 * (candidates[1:] - last)).sqrt()
        score, best = (scores + _WEEK_BONUS * ((candidates[1:] == 7 * last) & (last > 1))).max(0)
        if not score > _SIGNIFICANCE:
            break
        periods.append(int(candidates[1 + best]))
        values = torch.where(seen, values, seasonal_mean(values, seen, periods[-1]))
    return periods[1:]
