"""Medians of the values that are present in each row of a batch: overall, by group and in a running window."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlr.linalg.host import is_host

_CONFIDENCE = 3  # standard errors; about one group in 400 then differs from the rest by chance


class GroupMedians(NamedTuple):
    """Each group's median, (B, groups), between distribution-free confidence limits, infinite for a few values."""

    low: Tensor
    median: Tensor
    high: Tensor


def median(values: Tensor, present: Tensor | None = None) -> Tensor:
    """The lower median along the last dimension, which is kept; zero where no value is present. NaN is not."""
    values = values if present is None else values.masked_fill(~present, torch.nan)
    if is_host(values):
        return values.nanmedian(-1, keepdim=True).values.nan_to_num(0)
    # CUDA's own raises in deterministic mode. A sort puts NaN last.
    middle = (values.shape[-1] - 1 - values.isnan().sum(-1, keepdim=True)).clamp(min=0) // 2
    return values.sort(-1).values.gather(-1, middle).nan_to_num(0)


def quantile(values: Tensor, present: Tensor, share: Tensor) -> Tensor:
    """(B, 1): the value of each row of (B, k) below which lie its `share` (B, 1) of those present."""
    ordered = values.masked_fill(~present, torch.inf).sort(1).values
    return ordered.gather(1, (share * present.sum(1, keepdim=True)).long())


def group_medians(values: Tensor, present: Tensor, groups: Tensor, size: int) -> GroupMedians:
    """The medians of `values` (B, k) by their `groups` (1 or B, k), which are numbered below `size`."""
    groups = groups.long().expand_as(values).masked_fill(~present, size)
    counts = groups.new_zeros(len(values), size + 1).scatter_add(1, groups, torch.ones_like(groups))[:, :size]
    starts = counts.cumsum(1) - counts
    order = values.argsort(dim=1)
    order = order.gather(1, groups.gather(1, order).argsort(dim=1, stable=True))

    def ranked(rank: Tensor, otherwise: float) -> Tensor:
        places = order.gather(1, (starts + rank).clamp(0, values.shape[1] - 1))
        return torch.where((rank >= 0) & (rank < counts), values.gather(1, places), otherwise)

    lowest = ((counts - 1 - _CONFIDENCE * counts.sqrt()) / 2).round().long()
    return GroupMedians(
        low=ranked(lowest, -torch.inf),
        median=ranked((counts - 1) // 2, 0),
        high=ranked(torch.where(lowest >= 0, counts - 1 - lowest, -1), torch.inf),
    )


def running_median(values: Tensor, present: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """The median of the `width` present values nearest to each of (B, m), and their median absolute deviation."""
    width = min(width, values.shape[1])
    order = (~present).argsort(dim=1, stable=True)
    windows, filled = (part.gather(1, order).unfold(1, width, 1) for part in (values, present))
    centres = median(windows, filled)
    deviations = median((windows - centres).abs(), filled)
    last = (present.sum(1, keepdim=True) - width).clamp(min=0)
    own = torch.minimum((present.cumsum(1) - 1 - width // 2).clamp(min=0), last)
    return centres[..., 0].gather(1, own), deviations[..., 0].gather(1, own)
