"""Filling holes, intervals and each row's largest entries."""

from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.core.checks import as_number, as_tensor, broadcast
from torchlr.core.memory import check_memory
from torchlr.linalg.batches import flatten
from torchlr.linalg.entries import is_sparse, stored_entries
from torchlr.linalg.factors import Factors

_BLOCK = 2**22  # entries of X that are ranked at a time


def interval(
    centre: Tensor, deviation: Tensor, level: Any, degrees_of_freedom: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The central interval of a normal or Student variable; of the real and the imaginary part of a circular one."""
    if not 0 < as_number(level, "level") < 1:
        raise ValueError(f"level must be between 0 and 1, such as 0.95, but is {level}")
    if degrees_of_freedom is None:
        half = NormalDist().inv_cdf((1 + level) / 2) * deviation
    else:
        from scipy.special import stdtrit

        half = (
            deviation.new_tensor(stdtrit(degrees_of_freedom.numpy(force=True).clip(max=1e9), (1 + level) / 2))
            * deviation
        )
    half = half * (1 + 1j) / 2**0.5 if centre.is_complex() else half
    return centre - half, centre + half


def with_holes(data: Any, like: Tensor, shape: tuple[int, ...], name: str = "data") -> Tensor:
    """`data` as a dense tensor with NaN in its holes, checked to broadcast against a fit of this `shape`."""
    if not is_sparse(data):
        values = as_tensor(data, name).to(like.device)
        values = values if values.is_floating_point() or values.is_complex() else values.double()
    else:
        entries = stored_entries(data, name)
        check_memory((2, *entries.shape), like.dtype, like.device, "the filled matrix", "use predict(rows, cols)")
        owner = torch.zeros_like(entries.rows) if entries.owner is None else entries.owner
        place = ((owner.long() * entries.shape[-2] + entries.rows) * entries.shape[-1] + entries.cols).to(like.device)
        stored = entries.values.to(like.device, torch.promote_types(entries.values.dtype, like.dtype))
        empty = stored.new_zeros(entries.shape).flatten()
        values = (empty.index_add(0, place, stored) / empty.index_add(0, place, torch.ones_like(stored))).view(
            entries.shape
        )
    if values.ndim > len(shape) or tuple(values.shape) != shape[len(shape) - values.ndim :] or not values.ndim:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, but the fit has shape {shape}; for new rows, use fold_in"
        )
    return values


def filled(data: Any, values: Tensor, estimate: Tensor) -> Any:
    """`values` with the `estimate` in their holes: a tensor if `data` is one, and else an array."""
    dtype = values.dtype if values.is_complex() or not estimate.is_complex() else estimate.dtype
    whole = torch.where(values.isnan(), estimate.to(dtype), values)
    return whole.to(data.device) if isinstance(data, Tensor) else whole.numpy(force=True)


def top(factors: Factors, rows: Tensor, k: int, exclude: Any, batch: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The k largest entries (B, q, k) of each of `rows` (q,) outside `exclude`, and their columns."""
    left, right = factors
    shape, device = (left.shape[1], right.shape[1]), left.device
    if exclude is not None:
        exclude = exclude if is_sparse(exclude) else as_tensor(exclude, "exclude")
        if tuple(exclude.shape[-2:]) != shape or broadcast("exclude and the fit", exclude.shape[:-2], batch) != batch:
            raise ValueError(f"exclude has shape {tuple(exclude.shape)}, but the fit has shape {(*batch, *shape)}")
    unique, repeats = rows.long().unique(return_inverse=True)
    if is_sparse(exclude):
        entries = stored_entries(exclude, "exclude")
        asked = torch.isin(entries.rows, unique.to(entries.rows)).nonzero()[:, 0]
        places, order = torch.searchsorted(unique, entries.rows[asked].to(unique)).sort()
        asked = asked[order.to(asked.device)]
    height, found = max(1, _BLOCK // (len(left) * shape[1])), []
    for first in range(0, max(len(unique), 1), height):
        block = unique[first : first + height]
        scores = left[:, block] @ right.mT
        if is_sparse(exclude):
            span = slice(*torch.searchsorted(places, places.new_tensor([first, first + height])).tolist())
            shared = entries.owner is None or np.prod(entries.shape[:-2]) == 1
            owner = slice(None) if shared or entries.owner is None else entries.owner[asked[span]].to(device)
            scores[owner, places[span] - first, entries.cols[asked[span]].long().to(device)] = -torch.inf
        elif exclude is not None:
            part = flatten(exclude[..., block.to(exclude.device), :].to(device), batch, 2)
            scores = scores.masked_fill(part if part.dtype == torch.bool else ~part.isnan(), -torch.inf)
        found.append(scores.topk(k, -1))
    values, columns = (torch.cat(parts, 1)[:, repeats] for parts in zip(*found, strict=True))
    return values, columns.masked_fill(values == -torch.inf, -1)
