"""Samples hidden from a trial fit, to judge a field by gaps like the ones that it has to fill."""

import torch
from torch import Tensor

from torchlr.linalg.factors import gaussian, power, ratio
from torchlr.series.multichannel.field import DRAW, Field, fit_field, padded

_SHARE, _LEAST_SHARE = 0.12, 0.04  # of the samples seen
_SHIFTS = 0.382, 0.618, 0.236  # of the record: how far the real gaps are moved
_SPANS, _SPAN_SPACING = 100, 10  # where gaps are too few to copy, every tenth hundredth of the record is hidden
_DRAWS, _QUANTILE = 3, 0.95


def hidden_samples(seen: Tensor) -> Tensor:
    """A mask like `seen` (B, C, *grid): some of the real gaps, moved along the record and to the next channel."""
    shape, seen = seen.shape, seen.flatten(2)
    length, total, hidden = seen.shape[2], seen.sum((1, 2), keepdim=True), torch.zeros_like(seen)
    times = torch.arange(length, device=seen.device)

    def with_more(gaps: Tensor) -> Tensor:
        """No channel loses half of its samples."""
        more = hidden | (gaps & seen)
        return torch.where(2 * more.sum(2, keepdim=True) < seen.sum(2, keepdim=True), more, hidden)

    for seed, shift in enumerate(_SHIFTS):
        gaps = ~seen.roll((1, round(shift * length)), (1, 2))
        # A gap is taken or left whole, by a lot drawn at its start. One that all channels share has one lot.
        lots, shared = gaussian(seen.shape[1:], times.float(), seed).expand_as(seen), gaps.all(1, keepdim=True)
        lots = torch.where(
            shared,
            lots[:, :1].gather(2, (times * ~shared).cummax(2).values),
            lots.gather(2, (times * ~gaps).cummax(2).values),
        )
        offered, taken = (mask.sum((1, 2), keepdim=True) for mask in (gaps & seen & ~hidden, hidden))
        hidden = with_more(gaps & (torch.special.ndtr(lots) * offered < _SHARE * total - taken))
    spans = times // max(length // _SPANS, 1) % _SPAN_SPACING == _SPAN_SPACING // 2
    return with_more(spans & (hidden.sum((1, 2), keepdim=True) < _LEAST_SHARE * total)).view(shape)


def trial(
    samples: Tensor, seen: Tensor, hidden: Tensor, periods: list[int], rounds: int, effort: tuple[float, int]
) -> tuple[Field, Tensor]:
    """A fit without the `hidden` samples, and its errors on those, on its grid and in the samples' units."""
    field = fit_field(samples, seen & ~hidden, periods, rounds, effort)
    hidden, samples = (padded(part, field.values.shape[2:]) for part in (hidden, samples))
    return field, (samples - field.level - field.scale * field.envelope * field.values) * hidden


def variance_inflation(samples: Tensor, seen: Tensor, periods: list[int], rounds: int) -> Tensor:
    """(B,): the factor on a field's variance with which its 95% intervals hold 95% of the hidden samples.

    It allows for the error of the estimated spectrum, and for tails that are not normal.
    """
    hidden = hidden_samples(seen)
    field, errors = trial(samples, seen, hidden, periods, rounds, DRAW)
    hidden = padded(hidden, errors.shape[2:])
    actual = power(errors / (field.scale * field.envelope)) / field.volatility()
    draws = [power(field.solve(field.noise(field.values, -seed), DRAW)) for seed in range(_DRAWS)]
    expected = _quantile(torch.cat(draws, 1), torch.cat([hidden] * _DRAWS, 1))
    return torch.where(expected > 0, ratio(_quantile(actual, hidden), expected), 1.0)


def _quantile(squares: Tensor, mask: Tensor) -> Tensor:
    ordered = (squares * mask).flatten(1).sort(descending=True).values
    return ordered.gather(1, ((1 - _QUANTILE) * mask.flatten(1).sum(1, keepdim=True)).long())[:, 0]
