"""The damped sinusoids of a Hankel or Toeplitz fit, and their standard errors."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchlr.core.checks import as_number
from torchlr.core.status import warn
from torchlr.linalg.decompositions import invert, solve
from torchlr.linalg.factors import Factors, double, power
from torchlr.model.poles import PoleEstimate
from torchlr.series.poles.basis import TINY, Cascade
from torchlr.series.poles.esprit import factor_poles, space_of
from torchlr.series.poles.sequences import Sequences
from torchlr.series.poles.space import Space
from torchlr.series.poles.uncertainty import covariance_roots
from torchlr.structures import Hankel

_CANCELLATION = 1e3  # modes this much larger than their sum say nothing one by one
_BLOCK = 1 << 14  # samples evaluated at a time


@dataclass(frozen=True, kw_only=True)
class SeriesFit:
    """A batch of Hankel or Toeplitz fits, in the caller's units, with the batch flattened to B.

    Attributes:
        signals, ranks: (B, *signal_shape) and (B,).
        window: that of the Hankel matrix along each dimension; None for a single series.
        estimate: that of a pole fit, in units of `scale` (B,); None for ALS, ALE and ADLS.
    """

    signals: Tensor
    ranks: Tensor
    factors: Factors
    toeplitz: bool
    batch: tuple[int, ...]
    estimate: PoleEstimate | None
    scale: Tensor | None
    window: tuple[int, ...] | None = None

    @cached_property
    def structure(self) -> Hankel:
        shape, window = self.signals.shape[1:], self.window or (self.factors[0].shape[1],)
        return Hankel(shape, channels=len(shape) > len(window), window=window, toeplitz=self.toeplitz)


@dataclass(frozen=True, eq=False)
class Parameters:
    """One value for each parameter of each mode, in the shapes of `Modes`."""

    frequency: Tensor
    damping: Tensor
    amplitude: Tensor
    phase: Tensor


@dataclass(frozen=True, eq=False)
class Modes(Parameters):
    """The signal as a sum of amplitude * exp(-damping t) * exp(i (2 pi frequency t + phase)), t = 0 at its start.

    A real signal has a cosine for the complex exponential, and no negative frequencies. The modes are in order
    of frequency, then of damping. In several dimensions, t, frequency and damping are vectors; of a real signal's
    frequencies, the first that is neither 0 nor the Nyquist frequency is then positive.

    Attributes:
        frequency: (..., modes), or (..., ndim, modes) in several dimensions, in cycles per unit of the interval.
        damping: likewise, the decay rate per unit of the interval; negative for a growing mode.
        amplitude: (..., modes), or (..., channels, modes); never negative.
        phase: likewise, in radians.
        count: (...) the modes of each problem; where a batch's counts differ, the entries past it are zero.
        stderr: the standard errors of the four, for a maximum-likelihood fit; None for ALS, ALE and ADLS.
    """

    count: Tensor
    stderr: Parameters | None


@dataclass(frozen=True, kw_only=True)
class ModeGroup:
    """The problems at `index`, which have the same rank, as coefficients (B, C, r) in the basis of their poles.

    Attributes:
        information, deviation: those of `covariance_roots`, for a pole fit.
        shift: (B, C, r + P) zeros in the functions of order 1 that carry the gradient of the signal, if it has one.
    """

    index: Tensor
    space: Space
    coefficients: Tensor
    shift: Tensor | None
    information: Tensor | None = None
    deviation: Tensor | None = None

    @property
    def system(self) -> Cascade:
        """The cascade of a signal in one dimension."""
        assert isinstance(self.space, Sequences)
        return self.space.system

    @property
    def exponents(self) -> Tensor:
        """The logarithms of the poles, (B, d, r)."""
        return torch.where(self.space.poles == 0, TINY, self.space.poles).log()

    @cached_property
    def modal(self) -> Tensor:
        """Each z^t, then each t z^t, in the functions of order 1."""
        return self.space.modal(1)

    @cached_property
    def weights(self) -> Tensor:
        """(B, C, r): each mode's value at the first sample, or at the last along an axis where it runs backward."""
        rank = self.space.rank
        solved = solve(self.modal[:, :rank, :rank], self.coefficients.mT.to(self.modal.dtype))
        return solved.mT.nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def roots(self) -> tuple[Tensor, Tensor] | None:
        """The `covariance_roots` of a pole fit."""
        if self.information is None or self.deviation is None:
            return None
        return covariance_roots(self.space, self.coefficients, self.information, self.deviation)


def mode_groups(fit: SeriesFit, signals: Tensor) -> Iterator[ModeGroup]:
    """The problems of each rank above zero. `signals` are the fit's, with or without their gradient."""
    structure = fit.structure
    for rank in filter(None, fit.ranks.unique().tolist()):
        index = (fit.ranks == rank).nonzero()[:, 0]
        own = double(signals[index]).reshape(len(index), structure.channels, -1)
        estimate = fit.estimate and fit.estimate.of_rank(index, rank)
        left, right = (factor.detach()[index, :, :rank] for factor in fit.factors)
        poles = estimate.poles if estimate else factor_poles((left, right), structure)
        if poles is None:
            size = " x ".join(map(str, structure.shape))
            raise ValueError(f"a {size} matrix of rank {rank} does not fix its modes; use a lower rank")
        space = space_of(poles, structure.grid, not own.is_complex())
        shift = space.coordinates(1, own - own.detach()) if own.requires_grad else None
        if estimate and fit.scale is not None:
            scale = fit.scale[index, None].detach()
            yield ModeGroup(
                index=index,
                space=space,
                coefficients=estimate.coefficients * scale[..., None],
                shift=shift,
                information=estimate.information,
                deviation=estimate.deviation * scale,
            )
        else:
            yield ModeGroup(index=index, space=space, coefficients=space.coordinates(0, own.detach()), shift=shift)


def signal_variance(fit: SeriesFit) -> Tensor:
    """The linearised variance of each real number of `fit.signals` under white noise; zero but for a pole fit."""
    structure, device = fit.structure, fit.signals.device
    variance = torch.zeros(
        len(fit.signals), structure.channels, math.prod(structure.grid), dtype=torch.float64, device=device
    )
    for group in mode_groups(fit, fit.signals.detach()):
        for part in torch.arange(variance.shape[-1], device=device).split(_BLOCK) if group.roots else ():
            functions = group.space.evaluate(1, part[None], _BLOCK)[:, None]
            errors = (functions[..., : root.shape[2]] @ root for root in group.roots or ())
            variance[group.index, :, int(part[0]) : int(part[-1]) + 1] = sum(power(error).sum(-1) for error in errors)  # type: ignore[assignment]
    return variance.nan_to_num(math.inf, math.inf).view(fit.signals.shape)


def _cancels(group: ModeGroup) -> bool:
    """Whether the modes of some problem are far larger than their sum, or cannot add up to it."""
    rank, size = group.space.rank, group.coefficients.norm(dim=-1)
    parts = group.modal[:, None, :rank, :rank] * group.weights[:, :, None]
    missed = (parts.sum(-1) - group.coefficients).norm(dim=-1)
    return bool(((parts.norm(dim=(2, 3)) > _CANCELLATION * size) | (_CANCELLATION * missed > size)).any())


def _lags(group: ModeGroup) -> Tensor:
    """(B, d, r): the sample along each axis that `weights` refers to."""
    return group.space.backward * (group.space.poles.real.new_tensor(group.space.grid)[:, None] - 1)


def _response(group: ModeGroup, changes: Tensor) -> tuple[Tensor, Tensor]:
    """How each exponent (B, d, r, n) and the log of each mode at t = 0 (B, C, r, n) follow changes (B, C, r + P, n)."""
    weights, inverse = group.weights[..., None], invert(group.modal)
    if changes.requires_grad:
        inverse = inverse.nan_to_num(0.0, 0.0, 0.0)
    modal = (inverse[:, None] @ changes.to(inverse.dtype)).unflatten(2, (-1, group.space.rank))
    # Each channel sees the change of an exponent times its own amplitude.
    shares = (weights.conj() / power(weights).sum(1, keepdim=True)).nan_to_num(0.0, 0.0, 0.0)
    of_exponent = (shares[:, :, None] * modal[:, :, 1:]).sum(1) * torch.where(group.space.backward, -1, 1)[..., None]
    of_weight = modal[:, :, 0] * weights.reciprocal().nan_to_num(0.0, 0.0, 0.0)
    return of_exponent, of_weight - (_lags(group)[..., None] * of_exponent).sum(1, keepdim=True)


def _as_parameters(along: Sequence[Tensor], across: Sequence[Tensor], amplitude: Tensor) -> Tensor:
    """Small changes (B, 2d + 2C, r) of the parameters, from the real and imaginary parts of a `_response`."""
    return torch.cat([across[0] / (2 * math.pi), -along[0], along[1] * amplitude, across[1]], 1)


def _describe(group: ModeGroup, real: bool) -> tuple[Tensor, Tensor]:
    """The four parameters of each pole, in samples, stacked as (B, 2d + 2C, r); and their standard errors."""
    exponents, rank = group.exponents, group.space.rank
    lone = (group.space.poles.imag == 0).all(1, keepdim=True) & real
    to_start = -(_lags(group) * exponents).sum(1, keepdim=True)
    amplitude = group.weights.abs() * to_start.real.exp() * torch.where(lone | (not real), 1, 2)
    phase = (group.weights * torch.exp(1j * to_start.imag)).angle()
    phase = torch.where(lone, (phase.cos() < 0).double() * math.pi, phase)
    angle = torch.where((group.space.poles.imag == 0) & real, exponents.imag.abs(), exponents.imag)
    values = torch.cat([angle / (2 * math.pi), -exponents.real, amplitude, phase], 1)
    if group.shift is not None:
        change = [part[..., 0] for part in _response(group, group.shift[..., None])]
        values = values + _as_parameters(
            [part.real for part in change], [part.imag * ~lone for part in change], amplitude
        )
    if group.roots is None:
        return values, torch.zeros_like(values)

    own, shared = group.roots
    of_exponent, of_weight = _response(group, shared)
    own = invert(group.modal[:, None, :rank, :rank]) @ own.to(of_weight.dtype)
    response = of_exponent, torch.cat([of_weight, own / group.weights[..., None]], -1)
    # Complex noise is circular.
    along = [(part.real if real else part).norm(dim=-1) for part in response]
    across = [(part.imag if real else part).norm(dim=-1).masked_fill(lone, 0.0) for part in response]
    return values, _as_parameters(along, across, amplitude).abs().nan_to_num(math.inf, math.inf)


def _is_listed(poles: Tensor) -> Tensor:
    """(B, r): the real poles, and of each conjugate pair the one whose first imaginary part is positive."""
    return poles.imag.gather(1, (poles.imag != 0).byte().argmax(1, keepdim=True))[:, 0] >= 0


def modes(fit: SeriesFit, interval: float | Sequence[float] = 1.0) -> Modes:
    """See `Result.modes`."""
    signals, ndim, channels = fit.signals, len(fit.structure.grid), fit.structure.channels
    given = interval if isinstance(interval, Sequence) and not isinstance(interval, str) else [interval] * ndim
    intervals = [as_number(one, "interval", positive=True) for one in given]
    if len(intervals) != ndim:
        raise ValueError(f"interval must be one number, or one for each of the {ndim} dimensions, but is {interval}")
    real, cancels, sizes = not signals.is_complex(), False, [ndim, ndim, channels, channels] * 2
    table = signals.new_zeros(len(signals), sum(sizes), fit.factors[0].shape[-1], dtype=torch.float64)
    count = signals.new_zeros(len(signals), dtype=torch.int64)
    for group in mode_groups(fit, signals):
        kept = _is_listed(group.space.poles) | (not real)
        rows = torch.cat(_describe(group, real), 1).masked_fill(~kept[:, None], 0.0)
        for key in reversed(range(2 * ndim)):
            order = rows[:, key].masked_fill(~kept, math.inf).argsort(stable=True)
            rows, kept = rows.take_along_dim(order[:, None], 2), kept.gather(1, order)
        table[group.index, :, : group.space.rank] = rows
        count[group.index] = kept.sum(1)
        cancels |= _cancels(group)
    if cancels:
        warn(
            "Some poles are repeated or nearly so, as in a polynomial trend. Their amplitudes cancel and mean "
            "little one by one; the other modes, the signal and the forecast are not affected."
        )
    units = table.new_tensor((2 * intervals + 2 * channels * [1.0]) * 2)[:, None]
    table = (table[..., : int(count.max())] / units).to(signals.dtype.to_real())
    has_axis = [ndim > 1, ndim > 1, fit.structure.has_channels, fit.structure.has_channels] * 2
    parts = table.reshape(*fit.batch, *table.shape[1:]).split(sizes, -2)
    columns = [part if keep else part.squeeze(-2) for part, keep in zip(parts, has_axis, strict=True)]
    values, errors = (
        dict(zip(("frequency", "damping", "amplitude", "phase"), columns[at:], strict=False)) for at in (0, 4)
    )
    return Modes(**values, count=count.reshape(fit.batch), stderr=Parameters(**errors) if fit.estimate else None)
