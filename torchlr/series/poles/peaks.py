"""Where to try a new pole: peaks of the residual's periodogram, taken at a ladder of decay rates."""

import itertools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlr.linalg.factors import power
from torchlr.series.poles.basis import invert, radius
from torchlr.series.poles.observations import Observations, share

# Bins for each sample, undamped and damped. Across a long gap, neighbouring fringes of an undamped mode differ by a
# few percent, and only a fine grid tells them apart. Past `_FINE_BINS`, the FFTs would be most of the solve.
_FINE, _COARSE, _FINE_BINS = (6, 1.5), (1.5, 1), 1 << 17
_LEAST_BINS = 16  # enough for the most peaks that the search asks for
_UNSEEN_ENERGY = 0.1  # of a mode's whole energy: one that lives almost wholly in a gap can match one noisy sample
_PLAIN_SHARE, _PLAIN_MARGIN = 0.05, 20  # of the loss, and times the highest noise peak: a mode whatever else there is
_SAME_MODE = 0.5  # the squared coherence above which two peaks are one mode seen at two decay rates


def _rates(length: int, ndim: int) -> list[float]:
    """Decay rates per sample along one axis; a negative one decays from its end. More axes take coarser ladders."""
    rates, rate = [0.0], 8 / length
    while rate < 2:
        rates += [rate, -rate]
        rate *= 4**ndim
    return [*rates, 3.0, -3.0] if ndim == 1 else rates


def _single(values: Tensor) -> Tensor:
    return values.to(torch.complex64 if values.is_complex() else torch.float32)


@dataclass(frozen=True, kw_only=True)
class _Rung:
    """A decay rate for each axis, the decay itself up to where it has died, and the sizes of the FFT."""

    rates: tuple[float, ...]
    decay: Tensor | None
    bins: tuple[int, ...]

    @classmethod
    def of(cls, rates: tuple[float, ...], grid: tuple[int, ...], device: torch.device) -> "_Rung":
        spans = [min(size, math.ceil(4 / abs(rate))) if rate else size for rate, size in zip(rates, grid, strict=True)]
        affordable, bins = (_FINE_BINS / math.prod(spans)) ** (1 / len(grid)), []
        for rate, span in zip(rates, spans, strict=True):
            wanted = span * max(_COARSE[rate != 0], min(_FINE[rate != 0] ** (1 / len(grid)), affordable))
            # Planning any length but a power of two takes longer than the transform.
            bins.append(max(_LEAST_BINS, 1 << (math.ceil(wanted) - 1).bit_length()))
        decay = None
        if any(rates):
            times = (torch.arange(span, dtype=torch.float32, device=device) for span in spans)
            parts = torch.meshgrid([time * -abs(rate) for time, rate in zip(times, rates, strict=True)], indexing="ij")
            decay = torch.stack(parts).sum(0).exp()
        return cls(rates=rates, decay=decay, bins=tuple(bins))

    def tapered(self, values: Tensor) -> Tensor:
        """Values (..., *grid) times the decay, from the corner where it starts."""
        if self.decay is None:
            return values
        for axis, (rate, span) in enumerate(zip(self.rates, self.decay.shape, strict=True), -len(self.rates)):
            values = values.narrow(axis, 0, span) if rate >= 0 else values.narrow(axis, -span, span).flip(axis)
        return values * self.decay

    def periodogram(self, values: Tensor) -> Tensor:
        transform = torch.fft.fftn if values.is_complex() else torch.fft.rfftn
        return power(transform(self.tapered(values), self.bins))

    def energy(self, gram: Tensor, grid: tuple[int, ...]) -> Tensor:
        """The measured energy of a mode in each channel, from `Observations.gram`: one, or one for each frequency."""
        axes, diagonal, gram = tuple(range(-len(grid), 0)), gram.ndim == 3, gram.unflatten(-1, grid)
        if diagonal:
            seen = (gram if self.decay is None else self.tapered(gram) * self.decay).sum(axes, keepdim=True)
        else:
            parts = gram.split(max(1, 2**18 // gram[:, 0].numel()), 1)
            seen = torch.stack([self.periodogram(part).sum(1) for part in parts]).sum(0)
        whole = (-1 / math.expm1(-2 * abs(rate)) if rate else size for rate, size in zip(self.rates, grid, strict=True))
        return seen + _UNSEEN_ENERGY * math.prod(whole)


def _highest(heights: Tensor, count: int) -> Tensor:
    """The row-major bins (B, k) of the highest local maxima, with some to spare if several are wanted."""
    if count == 1:
        return heights.flatten(1).argmax(1, keepdim=True)
    summits = heights
    for axis, side in itertools.product(range(1, heights.ndim), (-1, 1)):
        summits = summits * (heights >= heights.roll(side, axis))
    return summits.flatten(1).topk(2 * count).indices


def _interpolated(heights: list[Tensor], bins: Tensor) -> tuple[Tensor, Tensor]:
    """The heights (B, R, k) and fractional bins (B, R, k, d) of peaks on R rungs, from a parabola along each axis."""
    shapes = bins.new_tensor([rung.shape[1:] for rung in heights])[:, None]
    strides = shapes.flip(-1).cumprod(-1).flip(-1) // shapes
    sizes, places = shapes.prod(-1), bins[..., None] // strides % shapes
    flat, centres = torch.cat([rung.flatten(1) for rung in heights], 1), (bins + sizes.cumsum(0) - sizes)[..., None]
    index = torch.stack([centres + ((places + side) % shapes - places) * strides for side in (-1, 0, 1)], 1)
    low, middle, high = flat.gather(1, index.flatten(1)).view_as(index).double().sqrt().unbind(1)
    shift = (0.5 * (high - low) / (2 * middle - low - high)).nan_to_num(0.0).clamp(-0.5, 0.5)
    return (middle[..., 0] + 0.25 * ((high - low) * shift).sum(-1)).square(), places + shift


def _distinct(poles: Tensor, gain: Tensor, count: int, grid: tuple[int, ...]) -> Tensor:
    """Of poles (B, k, d), the `count` with the most `gain` (B, k) that are not one mode seen at several decay rates."""
    rows, chosen = torch.arange(len(gain), device=gain.device)[:, None], [gain.argmax(1, keepdim=True)]
    if count > 1:
        grows = poles.abs() > gain.new_tensor([radius(size) ** 0.5 for size in grid])
        nodes = torch.where(grows, invert(poles), poles) * gain.new_tensor([math.exp(-2 / size) for size in grid])
        room = 1 - power(nodes)
    while len(chosen) < count:
        last = rows, chosen[-1]
        coherence = room * room[last] / power(1 - nodes * nodes[last].conj()) * (grows == grows[last])
        gain = gain.masked_fill(coherence.prod(-1) > _SAME_MODE, -1.0)
        chosen.append(gain.argmax(1, keepdim=True))
    return poles[rows, torch.cat(chosen, 1)]


@dataclass(frozen=True, kw_only=True)
class Scanner:
    """The rungs of the ladder, and the `_Rung.energy` of each."""

    rungs: list[_Rung]
    energies: list[Tensor]

    @classmethod
    def of(cls, data: Observations) -> "Scanner":
        ladders, gram = (_rates(size, len(data.grid)) for size in data.grid), _single(data.gram())
        rungs = [_Rung.of(rates, data.grid, gram.device) for rates in itertools.product(*ladders)]
        return cls(rungs=rungs, energies=[rung.energy(gram, data.grid) for rung in rungs])

    def select(self, index: Tensor) -> "Scanner":
        return replace(self, energies=[share(energy, index) for energy in self.energies])

    def peaks(self, data: Observations, residual: Tensor, count: int) -> list[Tensor]:
        """The `count` best single poles (B, count, d) and, for real data, one pole each of the best conjugate pairs."""
        residual = residual / residual.norm(dim=(1, 2), keepdim=True).clamp(min=1e-150)
        correlation = _single(data.adjoint(residual)).unflatten(-1, data.grid)
        heights, ends, plain = [], [], None
        for rung, energy in zip(self.rungs, self.energies, strict=True):
            each = rung.periodogram(correlation).div_(energy)
            heights.append(each[:, 0] if data.channels == 1 else each.sum(1))
            if data.real:  # a real pole has a frequency of 0 or 1/2 on every axis
                corners = heights[-1][(slice(None), *(slice(None, None, size // 2) for size in rung.bins))]
                ends.append(corners.clone())
                corners.zero_()
            if plain is None and data.length > _FINE_BINS // 2 and count == 1:  # a long scan is costly
                gain = heights[0].flatten(1).amax(1) * (1 + data.real)
                plain = (gain > _PLAIN_SHARE) & (
                    gain * data.count > _PLAIN_MARGIN * data.channels * math.log(data.length)
                )
                if plain.all():
                    break
        gain, places = _interpolated(heights, torch.stack([_highest(rung, count) for rung in heights], 1))
        rates, bins = gain.new_tensor([(rung.rates, rung.bins) for rung in self.rungs[: len(heights)]])[:, None].unbind(
            2
        )
        if data.real:
            places[..., -1] = places[..., -1].clamp(min=0.5).minimum(bins[..., -1] / 2 - 0.5)
        found = [(torch.exp(1j * places * (2 * math.pi / bins).copysign(rates) - rates), gain)]
        if data.real:
            signs = gain.new_tensor(list(itertools.product((1, -1), repeat=len(data.grid))))
            singles = (signs * (-rates).exp()).to(torch.complex128).expand(len(gain), -1, -1, -1)
            found.insert(0, (singles, torch.stack(ends, 1).flatten(2).double()))
        for _, gain in found if plain is not None else ():
            gain[:, 0] += 1e3 * plain[:, None]  # type: ignore[index]
        return [_distinct(poles.flatten(1, 2), gain.flatten(1), count, data.grid) for poles, gain in found]
