"""The damped sinusoids of a Hankel or Toeplitz fit, their standard errors, and the forecast."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchlr.checks import as_count, as_number, check_memory
from torchlr.linalg.factors import double, power
from torchlr.solvers.poles.basis import (
    TINY,
    Cascade,
    cascade,
    evaluate,
    invert,
    mode_coordinates,
    orbit,
    radius,
    shift_poles,
)
from torchlr.solvers.solution import warn

if TYPE_CHECKING:
    from torchlr.result import Result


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
class _Group:
    """The problems at `index`, which have the same rank. `errors` (B, 2r, 2r) whitens their tangent space."""

    index: Tensor
    poles: Tensor
    system: Cascade
    coefficients: Tensor
    information: Tensor | None
    deviation: Tensor | None


def _signals(result: Result, name: str) -> Tensor:
    if result.structure not in ("hankel", "toeplitz") or result.signal is None:
        raise ValueError(
            f"{name} needs a Hankel or Toeplitz fit, but this one has structure={result.structure!r}; "
            'use recover_signal, or structure="hankel"'
        )
    return result.signal.detach().reshape(-1, result.signal.shape[-1])


def _groups(result: Result, signals: Tensor) -> Iterator[_Group]:
    ranks, extras = result.rank.flatten(), result._extras
    length, real = signals.shape[1], not signals.is_complex()
    for rank in filter(None, ranks.unique().tolist()):
        index = (ranks == rank).nonzero()[:, 0]
        if "poles" in extras:
            poles, scale = extras["poles"][index, :rank], extras["scale"][index].detach()
            coefficients = extras["coefficients"][index, :rank] * scale[:, None]
            errors = extras["information"][index, : 2 * rank, : 2 * rank], extras["deviation"][index] * scale
            yield _Group(index, poles, cascade(poles, length, real), coefficients, *errors)
            continue
        left, right = (factor.detach()[index, :, :rank] for factor in result._factors())
        longer = max(left, right.flip(1) if result.structure == "toeplitz" else right, key=lambda f: f.shape[1])
        if longer.shape[1] <= rank:
            raise ValueError(f"a {rank} x {rank} matrix of rank {rank} does not fix its modes; use a lower rank")
        poles = shift_poles(longer)
        system = cascade(poles, length, real)
        fitted = torch.linalg.lstsq(evaluate(system, length), double(signals[index, :, None]), driver="gels")
        yield _Group(index, poles, system, fitted.solution[..., 0], None, None)


def _describe(group: _Group, length: int, real: bool) -> tuple[Tensor, Tensor, Tensor]:
    """Values and standard errors (B, 4, r), in samples, and how far (B,) the modes cancel one another."""
    system, rank = group.system, group.poles.shape[1]
    plain, ramped = mode_coordinates(system.repeated(2), system.nodes, system.backward)
    coefficients = group.coefficients.to(plain.dtype)
    weights = torch.linalg.solve_ex(plain[:, :rank], coefficients).result.nan_to_num(0.0, 0.0, 0.0)
    parts = plain[:, :rank] * weights[:, None]
    mismatch = (parts.sum(-1) - coefficients).norm(dim=1) > 1e-3 * coefficients.norm(dim=1)
    cancellation = (parts.norm(dim=(1, 2)) / coefficients.norm(dim=1)).masked_fill(mismatch, math.inf)

    # A backward mode's weight is its value at the last sample.
    exponent = torch.where(group.poles == 0, TINY, group.poles).log()
    lag = system.backward * (length - 1.0)
    start = weights * torch.exp(-lag * exponent)
    angle = (weights.sgn() * torch.exp(-1j * lag * exponent.imag)).angle()
    lone = real & (group.poles.imag == 0)
    amplitude = start.abs() * torch.where(lone | (not real), 1, 2)
    turns = torch.where(lone, exponent.imag.abs(), exponent.imag) / (2 * math.pi)
    phase = torch.where(lone, (angle.cos() < 0).double() * math.pi, angle)
    values = torch.stack([turns, -exponent.real, amplitude, phase], 1)
    if group.information is None or group.deviation is None:
        return values, values, cancellation

    # Rows: how the noise moves the log of each weight, then each exponent.
    jacobian = group.information.to(plain.dtype) @ torch.cat([plain, ramped], -1)
    response = torch.linalg.inv_ex(jacobian).inverse / weights.repeat(1, 2)[..., None]
    of_exponent = torch.where(system.backward[..., None], -response[:, rank:], response[:, rank:])
    of_start = response[:, :rank] - lag[..., None] * of_exponent
    both = torch.stack([of_exponent, of_start], 1)
    along, across = (both.real, both.imag) if real else (both, both)
    along, across = (power(part).sum(-1).sqrt() * group.deviation[:, None, None] for part in (along, across))
    across = across.masked_fill(lone[:, None], 0.0)
    errors = torch.stack([across[:, 0] / (2 * math.pi), along[:, 0], along[:, 1] * amplitude, across[:, 1]], 1)
    return values, errors.nan_to_num(math.inf, math.inf), cancellation


def modes(result: Result, interval: float = 1.0) -> Modes:
    """See `Result.modes`."""
    interval = as_number(interval, "interval", positive=True)
    signals = _signals(result, "modes()")
    real, width = not signals.is_complex(), result.left.shape[-1]
    table = torch.zeros(len(signals), 8, width, dtype=torch.float64, device=signals.device)
    count = torch.zeros(len(signals), dtype=torch.int64, device=signals.device)
    repeated = False
    for group in _groups(result, signals):
        values, errors, cancellation = _describe(group, signals.shape[1], real)
        repeated |= bool((cancellation > 1e3).any())
        kept = (group.poles.imag >= 0) | (not real)
        order = values[:, 1].argsort(stable=True)
        frequency = values[:, 0].masked_fill(~kept, math.inf)
        order = order.gather(1, frequency.gather(1, order).argsort(stable=True))
        rows = torch.cat([values, errors], 1).masked_fill(~kept[:, None], 0.0)
        table[group.index, :, : order.shape[1]] = rows.gather(2, order[:, None].expand_as(rows))
        count[group.index] = kept.sum(1)
    if repeated:
        warn(
            "Some poles are repeated or nearly so, as in a polynomial trend. Their amplitudes cancel and mean "
            "little one by one; the other modes, the signal and the forecast are not affected."
        )
    table[:, [0, 1, 4, 5]] /= interval
    table = table[..., : int(count.max())].to(signals.dtype.to_real())
    columns = table.reshape(*result.status.shape, *table.shape[1:]).unbind(-2)
    stderr = Parameters(*columns[4:]) if "poles" in result._extras else None
    return Modes(*columns[:4], count=count.reshape(result.status.shape), stderr=stderr)  # type: ignore[misc]


def _continue(group: _Group, length: int, steps: int) -> Tensor:
    """The samples after the last: the forward states run on, and the backward ones are run in reverse."""
    system = group.system
    step, backward = system.transition * radius(length), system.backward
    last = evaluate(system, length, torch.full_like(group.index[:1, None], length - 1))[:, 0]
    among = backward[:, :, None] & backward[:, None, :]
    inverse = torch.linalg.inv_ex(step * among + torch.diag_embed(~backward)).inverse
    rows = orbit(last, torch.where(among, inverse, step), steps + 1)[0]
    return (rows[:, 1:] @ group.coefficients[..., None])[..., 0]


def forecast(result: Result, steps: int) -> Tensor:
    """See `Result.forecast`."""
    steps = as_count(steps, "steps", 0)
    signals = _signals(result, "forecast()")
    length = signals.shape[1]
    size = (len(signals), steps, result.left.shape[-1])
    check_memory(size, double(signals[:0]).dtype, signals.device, "the forecast", "ask for fewer steps")
    future, growth = signals.new_zeros(len(signals), steps), 0.0
    for group in _groups(result, signals):
        future[group.index] = _continue(group, length, steps).to(future.dtype)
        growth = max(growth, float(-invert(group.poles).abs().log().min()))
    if not future.isfinite().all():
        raise ValueError(
            f"the forecast overflows: a growing mode is out of range within {steps} steps; ask for fewer steps or fit a lower rank"
        )
    # Noise makes half of all steady modes grow a little, which is no cause for alarm.
    if steps and (growth * steps > math.log(1.25) or growth * length > 1):
        warn(
            f"The fit has a growing mode, which gains a factor of {math.exp(min(growth * steps, 700)):.3g} over "
            f"these {steps} steps. Unless the signal does grow, lower the rank or forecast fewer steps."
        )
    return future.reshape(*result.status.shape, steps)
