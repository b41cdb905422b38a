"""Where to try a new pole: peaks of the residual's periodogram, taken at a ladder of decay rates."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchlr.linalg.batches import tree_map
from torchlr.linalg.factors import power
from torchlr.series.poles.basis import invert, radius
from torchlr.series.poles.observations import Observations, share

# Bins for each sample, undamped and damped. Across a long gap, neighbouring fringes of an undamped mode differ by a
# few percent, and only a fine grid tells them apart. Past `_FINE_BINS`, the FFTs would be most of the solve.
_FINE, _COARSE, _FINE_BINS = (6, 1.5), (1.5, 1), 1 << 17


@dataclass
class Peaks:
    """Poles (B, k), and about what share of the loss each would take off."""

    poles: Tensor
    gain: Tensor


def _rates(length: int) -> list[float]:
    """Decay rates per sample; a negative one decays from the end of the sequence."""
    rates, rate = [0.0], 8 / length
    while rate < 2:
        rates += [rate, -rate]
        rate *= 4
    return [*rates, 3.0, -3.0]


def _taper(values: Tensor, rate: float) -> Tensor:
    """Values (..., N) times a decay, cut off where the decay has died."""
    if rate == 0:
        return values
    span = math.ceil(4 / abs(rate))
    part = values[..., :span] if rate > 0 else values[..., -span:].flip(-1)
    steps = torch.arange(part.shape[-1], dtype=torch.float32, device=values.device)
    return part * steps.mul_(-abs(rate)).exp_()


def _periodogram(values: Tensor, rate: float) -> Tensor:
    tapered = _taper(values, rate)
    span = max(tapered.shape[-1], 8)
    bins = max(_COARSE[rate != 0] * span, min(_FINE[rate != 0] * span, _FINE_BINS))
    size = 1 << (math.ceil(bins) - 1).bit_length()  # planning any other length takes longer than the transform
    return power(torch.fft.fft(tapered, size) if values.is_complex() else torch.fft.rfft(tapered, size))


def _single(values: Tensor) -> Tensor:
    return values.to(torch.complex64 if values.is_complex() else torch.float32)


def _summits(heights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The highest local maxima and their fractional bins, from a parabola through three bins."""
    size = heights.shape[1]
    if count > 1:
        summit = (heights >= heights.roll(1, 1)) & (heights >= heights.roll(-1, 1))
        bins = (heights * summit).topk(min(2 * count, size)).indices
    else:
        bins = heights.argmax(1, keepdim=True)
    low, middle, high = (heights.gather(1, (bins + side) % size).double().sqrt() for side in (-1, 0, 1))
    shift = (0.5 * (high - low) / (2 * middle - low - high)).nan_to_num(0.0).clamp(-0.5, 0.5)
    return (middle + 0.25 * (high - low) * shift).square(), bins + shift


def _distinct(peaks: Peaks, count: int, length: int) -> Tensor:
    """The poles of the best peaks that are not the same mode seen at another decay rate."""
    grows = peaks.poles.abs() > radius(length) ** 0.5
    nodes = torch.where(grows, invert(peaks.poles), peaks.poles) * math.exp(-2 / length)
    room, gain, chosen = 1 - power(nodes), peaks.gain, [peaks.gain.argmax(1, keepdim=True)]
    while len(chosen) < count:
        last = chosen[-1]
        coherence = room * room.gather(1, last) / power(1 - nodes * nodes.gather(1, last).conj())
        gain = gain.masked_fill((coherence > 0.5) & (grows == grows.gather(1, last)), -1.0)
        chosen.append(gain.argmax(1, keepdim=True))
    return peaks.poles.gather(1, torch.cat(chosen, 1))


@dataclass(frozen=True)
class Scanner:
    """For each decay rate, the measured energy of a mode: (1 or B, 1), or one for each frequency."""

    energies: list[Tensor]

    @classmethod
    def of(cls, data: Observations) -> "Scanner":
        gram, energies = _single(data.gram()), []
        for rate in _rates(data.length):
            if gram.ndim == 2:
                seen = _taper(gram, 2 * rate).sum(-1, keepdim=True)
            else:
                parts = gram.split(max(1, 2**18 // gram[:, 0].numel()), 1)
                seen = sum(_periodogram(part, rate).sum(1) for part in parts)  # type: ignore[assignment]
            # A mode that lives almost wholly in a gap can match one noisy sample: hold it back.
            whole = 1 / -math.expm1(-2 * abs(rate)) if rate else data.length
            energies.append(seen + 0.1 * whole)
        return cls(energies)

    def select(self, index: Tensor) -> "Scanner":
        return Scanner([share(energy, index) for energy in self.energies])

    def peaks(self, data: Observations, residual: Tensor, count: int) -> list[Tensor]:
        """The `count` best single poles and, for real data, the best upper poles of conjugate pairs."""
        correlation = _single(data.adjoint(residual / residual.norm(dim=1, keepdim=True).clamp(min=1e-150)))
        found: list[list[Peaks]] = [[], []] if data.real else [[]]
        for rate, energy in zip(_rates(data.length), self.energies, strict=True):
            heights = _periodogram(correlation, rate).div_(energy)
            size = 2 * (heights.shape[1] - 1) if data.real else heights.shape[1]
            if data.real:
                ends = heights[:, :: size // 2]
                signs = 1 - 2 * torch.arange(2, device=ends.device).expand_as(ends)
                found[0].append(Peaks(signs.to(torch.complex128) * math.exp(-rate), ends.double()))
                ends.zero_()
            gain, bins = _summits(heights, count)
            if data.real:
                gain, bins = 2 * gain, bins.clamp(0.5, size / 2 - 0.5)
            angle = bins * math.copysign(2 * math.pi / size, rate)
            found[-1].append(Peaks(torch.exp(1j * angle - rate), gain))
            if rate == 0 and data.length > _FINE_BINS // 2 and count == 1:
                # A long scan is costly, and a peak this far above any noise is a mode whatever else there is.
                plain = (gain > 0.05) & (gain * data.count[:, None] > 20 * math.log(data.length))
                for kind in found:
                    kind[0].gain = kind[0].gain + 1e3 * plain
                if plain.all():
                    break
        merged = (tree_map(lambda *parts: torch.cat(parts, 1), *kind) for kind in found)
        return [_distinct(peaks, count, data.length) for peaks in merged]
