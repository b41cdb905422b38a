"""A field past the end of its record, where the padding of its grid holds the forecast."""

from dataclasses import replace

import torch
from torch import Tensor

from torchlr.linalg.factors import power, ratio
from torchlr.linalg.medians import median
from torchlr.series.multichannel.field import DRAW, DRAWS, FINE, Conditional, Field, fit_field
from torchlr.series.multichannel.periods import seasonal_mean

_ROUNDS = 6  # of EM, for a record without gaps
_PROFILE_SHARE = 0.6  # of the seasonal profile that is taken as known. The field shrinks the rest to what recurs
_CAUCHY_WIDTH = 4  # mean absolute deviations
# A channel drifts if its moving average over 1/25 of the record keeps this share of the variance of one a quarter as
# long. A random walk keeps about 0.9, and white noise a quarter.
_WINDOWS, _DRIFTING = 25, 0.72


def continued(field: Field, values: Tensor, length: int, steps: int) -> Tensor:
    """The next `steps` samples (G, C, steps), from the field's `values` or a copy of them that has a gradient."""
    times = torch.arange(length, length + steps, device=values.device)
    if len(field.periods):
        # Gains between the harmonics record when each past anomaly fell, and would forecast that it recurs.
        period, size, gains = int(field.periods[-1]), values.shape[-1], field.spectrum.gains
        is_harmonic = torch.arange(gains.shape[1], device=values.device)[:, None] % (size // period) == 0
        future = (torch.arange(size, device=values.device) >= length).expand_as(values)
        given = Conditional(
            bands=field.bands, spectrum=replace(field.spectrum, gains=gains.where(is_harmonic, 1)), holes=future
        )
        profile = _robust_profile(values, ~future, period)
        rest = (
            given.mean(torch.where(future, profile, values) - _PROFILE_SHARE * profile, FINE)
            - (1 - _PROFILE_SHARE) * profile
        )
        ahead = profile[..., times % period] + rest[..., sources(field, length, steps)]
    else:
        ahead = values[..., sources(field, length, steps)]
    return field.level + field.scale * field.envelope[..., length - 1 : length] * ahead


def _robust_profile(values: Tensor, seen: Tensor, period: int) -> Tensor:
    """A seasonal mean with Cauchy weights about the median, so that a holiday does not enter it."""
    cycles, present = (part.unflatten(-1, (-1, period)).mT for part in (values.detach(), seen))
    distances = (cycles - median(cycles, present)).abs().mT.flatten(2) * seen
    typical = distances.sum(-1, keepdim=True) / seen.sum(-1, keepdim=True)
    return seasonal_mean(values, seen / (1 + ratio(distances, _CAUCHY_WIDTH * typical).square()), period)


def sources(field: Field, length: int, steps: int) -> Tensor:
    """The samples of the padded grid that stand for the next `steps`.

    Past the middle of the padding, the grid nears the start of the record, so the last period before that is repeated.
    """
    end, period = (length + field.values.shape[-1]) // 2, int(field.periods[0]) if len(field.periods) else 1
    times = torch.arange(length, length + steps, device=field.values.device)
    return torch.where(times < end, times, end - period + (times - end) % period)


def drifts(field: Field, record: Tensor) -> Tensor:
    """(G, C): whether a channel has no level to return to, so that a periodic grid would bend it back to its start.

    Slow modes can take the longest swings of a drift from the field, so the completed `record` has a say too.
    """
    window = max(record.shape[-1] // _WINDOWS, 4)
    both = torch.stack([field.values[..., : record.shape[-1]], record])
    period = int(field.periods[-1]) if len(field.periods) else 1
    sums = (both - seasonal_mean(both, torch.ones_like(both.real), period)).cumsum(-1)
    long, short = (power((sums[..., size:] - sums[..., :-size]) / size).mean(-1) for size in (window, window // 4))
    kept = long / short
    return kept[0].maximum(kept.mean(0)) > _DRIFTING


def by_increments(record: Tensor, periods: list[int], steps: int, with_variance: bool) -> tuple[Tensor, Tensor | None]:
    """The forecast of a completed `record` (G, C, N) as the running sum of a field of its increments; its variance."""
    increments, length = record.diff(), record.shape[-1] - 1
    with torch.no_grad():
        field = fit_field(increments.detach(), torch.ones_like(increments, dtype=torch.bool), periods, _ROUNDS, FINE)
    mean = record[..., -1:] + continued(field, field.following(increments), length, steps).cumsum(-1)
    if not with_variance:
        return mean, None
    # Draws reach to the middle of the padding. The variance then grows in proportion, and that of the drift is added.
    reach, horizon = (field.values.shape[-1] - length) // 2, torch.arange(1, steps + 1, device=record.device)
    draws = (field.solve(field.noise(field.values, -seed), DRAW) * field.envelope for seed in range(DRAWS))
    sums = torch.stack([power(draw[..., length : length + reach].cumsum(-1)) for draw in draws]).mean(0)
    growth = (horizon / reach).clamp(min=1) * (1 + horizon / length)
    return mean, sums.cummax(-1).values[..., horizon.clamp(max=reach) - 1] * growth * field.scale.square()
