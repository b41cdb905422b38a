"""The continuation of a fit's modes past its last sample."""

import math

import torch
from torch import Tensor

from torchlr.core.status import warn
from torchlr.linalg.decompositions import invert
from torchlr.linalg.factors import power
from torchlr.series.modes import SeriesFit, mode_groups
from torchlr.series.poles.basis import Cascade, evaluate, orbit, radius

# Growth shows if it adds a tenth of the signal's peak, or has raised a mode e^2 times to a fifth of that peak.
_SHOWN_GAIN, _SHOWN_SHARE, _SHOWN_GROWTH = 0.1, 0.2, 2.0


def _onward(system: Cascade, length: int, steps: int) -> Tensor:
    """The basis (B, steps, r) past the last sample: the forward states run on, and the backward ones in reverse."""
    step, backward = system.transition * radius(length), system.backward
    last = evaluate(system, length, torch.full((1, 1), length - 1, device=step.device))[:, 0]
    among = backward[:, :, None] & backward[:, None, :]
    inverse = invert(step * among + torch.diag_embed(~backward))
    return orbit(last, torch.where(among, inverse, step), steps + 1)[0][:, 1:]


def continuation(fit: SeriesFit, steps: int) -> Tensor:
    """The next samples (B, C, steps) of the signals, with their gradient."""
    signals, length = fit.signals, fit.signals.shape[-1]
    future = signals.new_zeros(len(signals), fit.structure.channels, steps)
    for group in mode_groups(fit, signals):
        values = group.coefficients @ _onward(group.system, length, steps).mT
        if group.shift is not None:
            values = values + group.shift @ _onward(group.system.repeated(2), length, steps).mT
        future[group.index] = values.to(future.dtype)
    return future


def continuation_variance(fit: SeriesFit, steps: int) -> Tensor:
    """(B, C, steps): the linearised variance of each real number of the continuation; zero but for a pole fit."""
    variance = fit.signals.new_zeros(len(fit.signals), fit.structure.channels, steps, dtype=torch.float64)
    for group in mode_groups(fit, fit.signals.detach()):
        functions = _onward(group.system.repeated(2), fit.signals.shape[-1], steps)[:, None]
        for root in group.roots or ():
            variance[group.index] += power(functions[..., : root.shape[2]] @ root).sum(-1)
    return variance.nan_to_num(math.inf, math.inf)


def last_modes(fit: SeriesFit) -> tuple[Tensor, Tensor]:
    """Each pole's logarithm (B, r), and the last size (B, C, r) of those that grow; zero past the rank."""
    signals, width = fit.signals.detach(), fit.factors[0].shape[-1]
    exponents = signals.new_zeros(len(signals), width, dtype=torch.complex128)
    sizes = signals.new_zeros(len(signals), fit.structure.channels, width, dtype=torch.float64)
    for group in mode_groups(fit, signals):
        rank, ahead = group.space.rank, ~group.space.backward * (signals.shape[-1] - 1)
        exponents[group.index, :rank] = group.exponents[:, 0]
        sizes[group.index, :, :rank] = group.weights.abs() * torch.exp(group.exponents.real.clamp(min=0) * ahead)
    return exponents, sizes


def shown_growth(rates: Tensor, shares: Tensor, length: int, steps: int) -> Tensor:
    """The growth rates of the modes whose growth shows, and zero for the others.

    `shares` are the modes' last sizes over the signal's peak. Noise makes half of all steady modes grow a little, which
    is no cause for alarm.
    """
    rates, shares = rates.clamp(min=0), shares.clamp(max=1)
    gains = shares * torch.expm1(rates * steps) > _SHOWN_GAIN
    return rates * (gains | ((shares > _SHOWN_SHARE) & (rates * length > _SHOWN_GROWTH)))


def warn_of_growth(future: Tensor, rate: float) -> None:
    """Warn if the forecast overflows, or follows a mode that grows at this rate."""
    overflows, steps = not future.isfinite().all(), future.shape[-1]
    if overflows or (steps and rate):
        effect = "overflows" if overflows else f"gains a factor of {math.exp(min(rate * steps, 700)):.3g}"
        warn(
            f"The fit has a growing mode, which {effect} within these {steps} steps. Unless the signal does grow, "
            "lower the rank or forecast fewer steps."
        )
