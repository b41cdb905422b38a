"""The damped sinusoids of a Hankel or Toeplitz fit, their standard errors, and the forecast."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlr.core.checks import as_number
from torchlr.core.status import warn
from torchlr.linalg.factors import Factors, double
from torchlr.model.poles import PoleEstimate
from torchlr.series.poles.basis import (
    TINY,
    Cascade,
    cascade,
    evaluate,
    factor_poles,
    mode_coordinates,
)


@dataclass(frozen=True, kw_only=True)
class SeriesFit:
    """A batch of Hankel or Toeplitz fits, in the caller's units, with the batch flattened to B.

    Attributes:
        signals, ranks: (B, N) and (B,).
        estimate: that of a pole fit, in units of `scale` (B,); None for ALS, ALE and ADLS.
    """

    signals: Tensor
    ranks: Tensor
    factors: Factors
    toeplitz: bool
    batch: tuple[int, ...]
    estimate: PoleEstimate | None
    scale: Tensor | None


@dataclass(frozen=True, eq=False)
class Parameters:
    """One value (..., modes) for each parameter of each mode."""

    frequency: Tensor
    damping: Tensor
    amplitude: Tensor
    phase: Tensor


@dataclass(frozen=True, eq=False)
class Modes(Parameters):
    """The signal as a sum of amplitude * exp(-damping t) * exp(i (2 pi frequency t + phase)), t = 0 at its start.

    A real signal has a cosine for the complex exponential, and no negative frequencies. The modes are in order
    of frequency, then of damping.

    Attributes:
        frequency: (..., modes) in cycles per unit of the interval.
        damping: the decay rate per unit of the interval; negative for a growing mode.
        amplitude: never negative.
        phase: in radians.
        count: (...) the modes of each problem; where a batch's counts differ, the entries past it are zero.
        stderr: the standard errors of the four, for a maximum-likelihood fit; None for ALS, ALE and ADLS.
    """

    count: Tensor
    stderr: Parameters | None


@dataclass(frozen=True)
class ModeGroup:
    """The problems at `index`, which have the same rank, as coefficients in the basis of their poles.

    Attributes:
        information, deviation: the R factor (B, 2r, 2r) of the measured tangent basis, and the noise (B,) beside it.
        shift: (B, 2r, 1) zeros in the tangent basis that carry the gradient of the signal, if it has one.
    """

    index: Tensor
    poles: Tensor
    system: Cascade
    coefficients: Tensor
    information: Tensor | None
    deviation: Tensor | None
    shift: Tensor | None

    @property
    def exponents(self) -> Tensor:
        """The logarithms of the poles."""
        return torch.where(self.poles == 0, TINY, self.poles).log()

    @cached_property
    def modal(self) -> Tensor:
        """(B, 2r, 2r): each z^t, then each t z^t, in the tangent basis."""
        return torch.cat(mode_coordinates(self.system.repeated(2), self.system.nodes, self.system.backward), -1)

    @cached_property
    def weights(self) -> Tensor:
        """Each mode's value at the first sample, or at the last if it runs backward."""
        rank = self.poles.shape[1]
        solved = torch.linalg.solve_ex(self.modal[:, :rank, :rank], self.coefficients.to(self.modal.dtype))
        return solved.result.nan_to_num(0.0, 0.0, 0.0)


def _coordinates(system: Cascade, signals: Tensor) -> Tensor:
    orthonormal, triangle = torch.linalg.qr(evaluate(system, signals.shape[1]))
    inverse = torch.linalg.pinv(triangle)
    return inverse @ (orthonormal.mH @ double(signals)[..., None])


def _factor_poles(fit: SeriesFit, index: Tensor, rank: int) -> Tensor:
    left, right = (factor.detach()[index, :, :rank] for factor in fit.factors)
    if max(left.shape[1], right.shape[1]) <= rank:
        raise ValueError(f"a {rank} x {rank} matrix of rank {rank} does not fix its modes; use a lower rank")
    return factor_poles((left, right), fit.toeplitz)


def mode_groups(fit: SeriesFit, signals: Tensor) -> Iterator[ModeGroup]:
    ranks, estimate = fit.ranks, fit.estimate
    for rank in filter(None, ranks.unique().tolist()):
        index = (ranks == rank).nonzero()[:, 0]
        own = signals[index]
        poles = estimate.poles[index, :rank] if estimate else _factor_poles(fit, index, rank)
        system = cascade(poles, own.shape[1], not own.is_complex())
        shift = _coordinates(system.repeated(2), own - own.detach()) if own.requires_grad else None
        if estimate and fit.scale is not None:
            scale = fit.scale[index].detach()
            coefficients = estimate.coefficients[index, :rank] * scale[:, None]
            information, deviation = estimate.information[index, : 2 * rank, : 2 * rank], estimate.deviation[index]
            yield ModeGroup(index, poles, system, coefficients, information, deviation * scale, shift)
        else:
            yield ModeGroup(index, poles, system, _coordinates(system, own.detach())[..., 0], None, None, shift)


def _cancels(group: ModeGroup) -> bool:
    """Whether the modes of some problem are far larger than their sum, or cannot add up to it."""
    rank, size = group.poles.shape[1], group.coefficients.norm(dim=1)
    parts = group.modal[:, :rank, :rank] * group.weights[:, None]
    missed = (parts.sum(-1) - group.coefficients).norm(dim=1)
    return bool(((parts.norm(dim=(1, 2)) > 1e3 * size) | (missed > 1e-3 * size)).any())


def _response(group: ModeGroup, basis: Tensor, length: int) -> Tensor:
    """(B, 2, r, 2r): how each exponent, and the log of each mode at t = 0, move with coordinates in this basis."""
    rank, backward = group.poles.shape[1], group.system.backward[..., None]
    rows = torch.linalg.inv_ex(basis).inverse / group.weights.repeat(1, 2)[..., None]
    of_exponent = torch.where(backward, -rows[:, rank:], rows[:, rank:])
    return torch.stack([of_exponent, rows[:, :rank] - backward * (length - 1) * of_exponent], 1)


def _as_parameters(along: Tensor, across: Tensor, amplitude: Tensor) -> Tensor:
    """Small changes (B, 4, r) of the parameters, from those (B, 2, r) of the two parts of `_response`."""
    return torch.stack([across[:, 0] / (2 * math.pi), -along[:, 0], along[:, 1] * amplitude, across[:, 1]], 1)


def _describe(group: ModeGroup, length: int, real: bool) -> Tensor:
    """(B, 8, r): the four parameters of each pole, in samples, and their standard errors."""
    exponents, lag = group.exponents, group.system.backward * (length - 1)
    lone = (group.poles.imag == 0) & real
    amplitude = group.weights.abs() * torch.exp(-lag * exponents.real) * torch.where(lone | (not real), 1, 2)
    phase = (group.weights * torch.exp(-1j * lag * exponents.imag)).angle()
    phase = torch.where(lone, (phase.cos() < 0).double() * math.pi, phase)
    frequency = torch.where(lone, exponents.imag.abs(), exponents.imag) / (2 * math.pi)
    values = torch.stack([frequency, -exponents.real, amplitude, phase], 1)
    if group.shift is not None:
        response = _response(group, group.modal, length).nan_to_num(0.0, 0.0, 0.0)
        change = (response @ group.shift.to(response.dtype)[:, None])[..., 0]
        values = values + _as_parameters(change.real, change.imag * ~lone[:, None], amplitude)
    if group.information is None or group.deviation is None:
        return torch.cat([values, torch.zeros_like(values)], 1)

    response = _response(group, group.information.to(group.modal.dtype) @ group.modal, length)
    parts = (response.real, response.imag) if real else (response, response)  # complex noise is circular
    along, across = (part.norm(dim=-1) * group.deviation[:, None, None] for part in parts)
    errors = _as_parameters(along, across.masked_fill(lone[:, None], 0.0), amplitude).abs()
    return torch.cat([values, errors.nan_to_num(math.inf, math.inf)], 1)


def modes(fit: SeriesFit, interval: float = 1.0) -> Modes:
    """See `Result.modes`."""
    interval = as_number(interval, "interval", positive=True)
    signals = fit.signals
    real, cancels = not signals.is_complex(), False
    table = signals.new_zeros(len(signals), 8, fit.factors[0].shape[-1], dtype=torch.float64)
    count = signals.new_zeros(len(signals), dtype=torch.int64)
    for group in mode_groups(fit, signals):
        kept = (group.poles.imag >= 0) | (not real)
        rows = _describe(group, signals.shape[1], real).masked_fill(~kept[:, None], 0.0)
        order = rows[:, 1].argsort(stable=True)
        order = order.gather(1, rows[:, 0].masked_fill(~kept, math.inf).gather(1, order).argsort(stable=True))
        table[group.index, :, : order.shape[1]] = rows.gather(2, order[:, None].expand_as(rows))
        count[group.index] = kept.sum(1)
        cancels |= _cancels(group)
    if cancels:
        warn(
            "Some poles are repeated or nearly so, as in a polynomial trend. Their amplitudes cancel and mean "
            "little one by one; the other modes, the signal and the forecast are not affected."
        )
    units = table.new_tensor([interval, interval, 1, 1] * 2)[:, None]
    table = (table[..., : int(count.max())] / units).to(signals.dtype.to_real())
    columns = table.reshape(*fit.batch, *table.shape[1:]).unbind(-2)
    stderr = Parameters(*columns[4:]) if fit.estimate else None
    frequency, damping, amplitude, phase = columns[:4]
    return Modes(frequency, damping, amplitude, phase, count.reshape(fit.batch), stderr)
