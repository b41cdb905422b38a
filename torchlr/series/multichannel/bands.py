"""Overlapping bands of frequencies, in each of which the channels have one covariance matrix."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

# Spacings of the bands' centres, in frequencies, over the root of the length: resolution and precision grow alike.
_SERIES_SPACING, _LINE_SPACING, _GRID_SPACING = 0.5, 0.35, 0.8
_PER_CHANNEL = 2  # a real series' bands widen until their centres are this many frequencies apart for each channel
# Its power falls steeply from zero frequency, so its first bands are octaves, after one of 1/40 of the length or 12.
_FIRST_SHARE, _FIRST_SPACINGS = 1 / 40, (3, 12)
_ROW = 32  # frequencies in a row, where the bands differ in size


def is_real_series(values: Tensor) -> bool:
    """Whether `values` (B, C, *grid) are real and have one axis, so that half of their spectrum tells all."""
    return values.ndim == 3 and not values.is_complex()


def to_frequencies(values: Tensor) -> Tensor:
    """The unitary Fourier transform, from (B, C, *grid) to (B, F, C)."""
    transform = torch.fft.rfftn if is_real_series(values) else torch.fft.fftn
    return transform(values, dim=tuple(range(2, values.ndim)), norm="ortho").flatten(2).mT.contiguous()


def to_samples(coefficients: Tensor, like: Tensor) -> Tensor:
    """The inverse of `to_frequencies`."""
    if is_real_series(like):
        return torch.fft.irfft(coefficients.mT, like.shape[-1], norm="ortho")
    values = torch.fft.ifftn(coefficients.mT.reshape(like.shape), dim=tuple(range(2, like.ndim)), norm="ortho")
    return values if like.is_complex() else values.real


@dataclass(frozen=True, kw_only=True)
class Bands:
    """Triangular windows that sum to 1 at every frequency. They are cut into R rows of K, so as to be batched.

    Attributes:
        frequencies: (R, K) indices.
        weights: (R, K, 1) the windows' heights there, and zero where a row is padded.
        owner: (R,) the band of each row.
    """

    frequencies: Tensor
    weights: Tensor
    owner: Tensor

    @classmethod
    def of(cls, values: Tensor, periods: list[int]) -> "Bands":
        """Those for `values` (B, C, *grid), whose length is a multiple of the `periods`."""
        _, channels, *grid = values.shape
        windows = _series_windows(grid[0], channels, periods) if is_real_series(values) else _grid_windows(grid)
        band, frequency, weight = (part[windows[2] > 0] for part in windows)
        order = band.argsort(stable=True)
        band, sizes = band[order].unique_consecutive(return_inverse=True, return_counts=True)[1:]
        width = min(int(sizes.max()), _ROW) if is_real_series(values) else int(sizes.max())
        rows = (sizes + width - 1) // width
        slot = torch.arange(len(band), device="cpu") + (width * (rows.cumsum(0) - rows) - sizes.cumsum(0) + sizes)[band]

        def in_rows(entries: Tensor) -> Tensor:
            padded = entries.new_zeros(int(rows.sum()) * width).index_copy(0, slot, entries[order])
            return padded.view(-1, width).to(values.device)

        owner = torch.repeat_interleave(rows).to(values.device)
        return cls(frequencies=in_rows(frequency), weights=in_rows(weight.float())[..., None], owner=owner)

    def gather(self, coefficients: Tensor) -> Tensor:
        """From (B, F, C) to the rows, (B, R, K, C)."""
        return coefficients.index_select(1, self.frequencies.flatten()).unflatten(1, self.frequencies.shape)

    def scatter(self, rows: Tensor, count: int) -> Tensor:
        """The adjoint of `gather`, for `count` frequencies."""
        if rows.is_complex():  # real numbers are added several times as fast
            parts = self.scatter(torch.view_as_real(rows).flatten(3), count)
            return torch.view_as_complex(parts.unflatten(2, (-1, 2)))
        total = rows.new_zeros(len(rows), count, rows.shape[-1])
        return total.index_add_(1, self.frequencies.flatten(), rows.flatten(1, 2))

    def totals(self, rows: Tensor, count: int) -> Tensor:
        """Sums over the rows of each of the `count` bands, from (B, R, ...) to (B, count, ...)."""
        return rows.new_zeros(len(rows), count, *rows.shape[2:]).index_add_(1, self.owner, rows)

    def interpolate(self, of_bands: Tensor, count: int) -> Tensor:
        """From values (B, bands, C) at the bands' centres to all `count` frequencies."""
        return self.scatter(of_bands[:, self.owner, None] * self.weights, count)


def _two_nearest(position: Tensor) -> tuple[Tensor, Tensor]:
    """The two bands (n, 2) about each position, on a scale where the centres are integers, and their weights."""
    below, beyond = position.floor().long(), position.frac()
    return torch.stack([below, below + 1], 1), torch.stack([1 - beyond, beyond], 1)


def _grid_windows(grid: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """The band, frequency and weight, each (F, 2^d), of even windows that wrap round each axis."""
    band, weight = torch.zeros(1, 1, dtype=torch.int64, device="cpu"), torch.ones(1, 1, device="cpu")
    for size in grid:
        count = min(round(math.sqrt(size) / (_LINE_SPACING if len(grid) == 1 else _GRID_SPACING)), size)
        nearest, share = _two_nearest(torch.arange(size, device="cpu").double() * count / size)
        band = (band[:, None, :, None] * count + nearest[:, None] % count).flatten(2).flatten(0, 1)
        weight = (weight[:, None, :, None] * share[:, None]).flatten(2).flatten(0, 1)
    return band, torch.arange(len(band), device="cpu")[:, None].expand_as(band), weight


def _series_windows(length: int, channels: int, periods: list[int]) -> tuple[Tensor, Tensor, Tensor]:
    """The same for a real series. The harmonics of each period, and the other frequencies, are banded apart."""
    frequency = torch.arange(length // 2 + 1, device="cpu")
    kind = sum((frequency % (length // period) == 0 for period in periods), torch.zeros_like(frequency))
    widest, windows = max(_SERIES_SPACING * math.sqrt(length), _PER_CHANNEL * channels), []
    first = min(max(_FIRST_SHARE * length, _FIRST_SPACINGS[0]), _FIRST_SPACINGS[1])
    for number in kind.unique().tolist():
        members = frequency[kind == number]
        spacing = torch.arange(len(members), device="cpu").double().clamp(min=first)
        steps = 1 / spacing.clamp(max=widest)
        position = steps.cumsum(0) - steps[0]
        band, weight = _two_nearest(position / position[-1].clamp(min=1e-9) * position[-1].round())
        windows.append((band + number * length, members[:, None].expand_as(band), weight))
    band, frequency, weight = map(torch.cat, zip(*windows, strict=True))
    return band, frequency, weight
