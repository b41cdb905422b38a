"""The continuation of a Hankel or Toeplitz fit past its last sample."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from torchlr.core.checks import as_count
from torchlr.core.memory import check_memory
from torchlr.core.status import warn
from torchlr.series.modes import (
    ModeGroup,
    SeriesFit,
    mode_groups,
)
from torchlr.series.poles.basis import Cascade, evaluate, orbit, radius


def _onward(system: Cascade, length: int, steps: int) -> Tensor:
    """The basis (B, steps, r) past the last sample: the forward states run on, and the backward ones in reverse."""
    step, backward = system.transition * radius(length), system.backward
    last = evaluate(system, length, torch.full((1, 1), length - 1, device=step.device))[:, 0]
    among = backward[:, :, None] & backward[:, None, :]
    inverse = torch.linalg.inv_ex(step * among + torch.diag_embed(~backward)).inverse
    return orbit(last, torch.where(among, inverse, step), steps + 1)[0][:, 1:]


def _growth(group: ModeGroup, peak: Tensor, length: int, steps: int) -> float:
    """The largest growth rate among the modes whose growth shows beside the signal's peak (B, C), or 0.

    Noise makes half of all steady modes grow a little, which is no cause for alarm.
    """
    rate = group.exponents.real.clamp(min=0).reshape(len(peak), 1, -1)
    last = group.weights.abs().reshape(*peak.shape, -1) * torch.exp(
        rate * ~group.system.backward[:, None] * (length - 1)
    )
    share = (last / peak[..., None]).clamp(max=1)
    shows = (share * torch.expm1(rate * steps) > 0.1) | ((share > 0.2) & (rate * length > 2))
    return float((rate * shows).max())


def forecast(fit: SeriesFit, steps: int) -> Tensor:
    """See `Result.forecast`."""
    steps = as_count(steps, "steps", 0)
    if len(getattr(fit, "window", None) or ()) > 1:
        raise ValueError(
            "a signal of several dimensions has no forecast; pad x with NaN where it is to go on, and fit that"
        )
    signals, length = fit.signals, fit.signals.shape[-1]
    channels = signals[0].numel() // length
    size = len(signals), steps, channels + 2 * fit.factors[0].shape[-1]
    check_memory(size, torch.complex128, signals.device, "the forecast", "ask for fewer steps")
    future, growth = signals.new_zeros(len(signals), channels, steps), 0.0
    for group in mode_groups(fit, signals):
        each = len(group.index), channels, -1
        values = group.coefficients.reshape(each) @ _onward(group.system, length, steps).mT
        if group.shift is not None:
            values = values + group.shift.reshape(each) @ _onward(group.system.repeated(2), length, steps).mT
        future[group.index] = values.to(future.dtype)
        growth = max(growth, _growth(group, signals.detach()[group.index].reshape(each).abs().amax(-1), length, steps))
    overflows = not future.isfinite().all()
    if overflows or (steps and growth):
        effect = "overflows" if overflows else f"gains a factor of {math.exp(min(growth * steps, 700)):.3g}"
        warn(
            f"The fit has a growing mode, which {effect} within these {steps} steps. Unless the signal does grow, "
            "lower the rank or forecast fewer steps."
        )
    return future.reshape(*fit.batch, *signals.shape[1:-1], steps)
