"""Sums over the measurements of each channel, where they are samples of a signal with several."""

import torch
from torch import Tensor

from torchlr.linalg.factors import power, ratio, safe_sqrt
from torchlr.model.problem import Problem


def channel_of(problem: Problem) -> Tensor | None:
    """(B, m): the channel that each measurement reads. None without channels, or if measurements may mix them."""
    structure = problem.model.linear
    if structure is None or not structure.has_channels or problem.parameter_map.samples is None:
        return None
    return (problem.parameter_map.samples[0].long() // (structure.size // structure.channels)).expand_as(problem.y)


def channel_sums(problem: Problem, values: Tensor) -> Tensor:
    """The sums (B, ..., C) over each channel of values (B, ..., m), one for each measurement."""
    channel, structure = channel_of(problem), problem.model.linear
    assert channel is not None and structure is not None
    index = channel.view(len(channel), *[1] * (values.ndim - 2), -1).expand_as(values)
    return problem.operator.total(
        values.new_zeros(*values.shape[:-1], structure.channels).scatter_add(-1, index, values)
    )


def channel_counts(problem: Problem) -> Tensor:
    """(B, C): the measurements of each channel, padding aside."""
    assert problem.parameter_map.samples is not None
    weights, ones = problem.parameter_map.samples[1], torch.ones_like(problem.y.real, dtype=torch.float64)
    return channel_sums(problem, ones if weights is None else ones * (weights != 0))


def channel_noise(problem: Problem, signal: Tensor, ranks: Tensor, pooled: Tensor) -> Tensor:
    """(B, C): the noise level that each channel's residual shows, or the `pooled` one (B,) if channels have none."""
    structure = problem.model.linear
    assert structure is not None
    if channel_of(problem) is None:
        return pooled[:, None].expand(-1, structure.channels)
    errors = problem.y - problem.operator.restrict(structure).forward(signal[:, None])[:, 0]
    counts, ranks = channel_counts(problem), ranks[:, None]
    # A channel pays for its own amplitudes, and for its share of the poles.
    shared = problem.degrees_of_freedom(ranks[:, 0])[:, None] - structure.channels * ranks
    freedom = counts - ranks - shared * ratio(counts, counts.sum(1, keepdim=True))
    return safe_sqrt(channel_sums(problem, power(errors)) / freedom.clamp(min=1))
