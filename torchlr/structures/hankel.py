"""Hankel and Toeplitz matrices, of one signal or several and on one level or more, by FFT."""

import copy
import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchlr.core.checks import as_count, as_tensor, real_dtype
from torchlr.core.memory import check_memory
from torchlr.linalg.factors import Factors, Implicit
from torchlr.structures.base import Linear

_ODD_FACTORS = tuple(3**b * 5**c for b in range(4) for c in range(3))


def _fast_length(size: int) -> int:
    """The least length of the form 2^a 3^b 5^c that holds `size`; importing SciPy's takes longer than most solves."""
    return min([factor << (-(-size // factor) - 1).bit_length() for factor in _ODD_FACTORS])


def _counts(value: Any, name: str) -> tuple[int, ...]:
    return tuple(as_count(part, name) for part in (value if isinstance(value, Sequence) else [value]))


def coordinates(index: Tensor, grid: tuple[int, ...]) -> list[Tensor]:
    """The position along each axis of the points with this row-major `index`. Whole grids before them are dropped."""
    return [index // math.prod(grid[axis + 1 :]) % size for axis, size in enumerate(grid)]


def row_major(index: Sequence[Tensor], shape: Sequence[int]) -> Tensor:
    """The inverse of `coordinates`."""
    return reduce(lambda place, axis: place * shape[axis] + index[axis], range(1, len(shape)), index[0])


class Hankel(Linear):
    """The Hankel matrix of a signal with several channels or dimensions, as a `structure` for `recover` and `crb`.

    X[i, (c, j)] = signal[c, i + j]. The row i runs over the window and j over its positions in the signal, both in
    row-major order, so the channels' matrices stand side by side. Its rank is the number of complex exponentials that
    the channels share. `structure="hankel"` is the case of one channel in one dimension.

    Args:
        signal_shape: (N1, ..., Nd), or (C, N1, ..., Nd) with `channels`. By default, the one series that fits X.
        channels: whether the first dimension counts channels.
        window: its size along each of the d dimensions, or one size for all; by default half of the signal's.
        toeplitz: reverse the order of j.

    Attributes:
        shape: (n1, n2), that of X.

    Example:
        >>> structure = torchlr.Hankel((3, 20), channels=True)
        >>> structure.shape
        (10, 33)
    """

    kind = "sequence"
    is_sequence = counts_exactly = True
    shape: tuple[int, int]
    lengths: Tensor
    """How many entries each sample fills: the diagonal of S^H S."""

    def __init__(
        self,
        signal_shape: int | Sequence[int] | None = None,
        *,
        channels: bool = False,
        window: int | Sequence[int] | None = None,
        toeplitz: bool = False,
    ) -> None:
        self.toeplitz, self.has_channels = toeplitz, channels
        self.name = "toeplitz" if toeplitz else "hankel"
        self.grid: tuple[int, ...] = ()
        if signal_shape is None and not channels and window is None:
            return
        sizes = _counts(signal_shape, "signal_shape")
        self.channels, self.grid = (sizes[0], sizes[1:]) if channels and sizes else (1, sizes)
        ndim = len(self.grid)
        if ndim == 0 or (ndim > 1 and 1 in self.grid):
            raise ValueError(
                f"a signal of shape {sizes} has {'an axis of one sample' if ndim else 'no axis of samples'}; "
                "check channels and ndim"
            )
        self.window = tuple((size + 1) // 2 for size in self.grid) if window is None else _counts(window, "window")
        if len(self.window) not in (1, ndim):
            raise ValueError(f"window must be one size, or one for each of the {ndim} dimensions, but is {window}")
        self.window *= ndim // len(self.window)
        self.lags = tuple(size - rows + 1 for size, rows in zip(self.grid, self.window, strict=True))
        if min(self.lags) < 1:
            samples = " x ".join(map(str, self.grid))
            raise ValueError(f"window {window} is longer than the series, which has {samples} samples")
        self.shape, self.size = (math.prod(self.window), self.channels * math.prod(self.lags)), math.prod(sizes)

    @property
    def signal_shape(self) -> tuple[int, ...]:
        return (self.channels, *self.grid) if self.has_channels else self.grid

    def prepared(self, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> "Hankel":
        ready = copy.copy(self) if self.grid else Hankel(sum(shape) - 1, window=shape[0], toeplitz=self.toeplitz)
        if ready.shape != tuple(shape):
            raise ValueError(
                f"the Hankel matrix of a signal of shape {self.signal_shape} with window {self.window} has shape "
                f"{self.shape}, but X has shape {shape}; pass shape=structure.shape, or change the window"
            )
        along = []
        for size, rows, lags in zip(ready.grid, ready.window, ready.lags, strict=True):
            rising = torch.arange(1, size + 1, device=device)
            along.append(torch.minimum(rising, rising.flip(0)).clamp(max=min(rows, lags)))
        ready.lengths = reduce(torch.kron, along).repeat(ready.channels).to(real_dtype(dtype))
        return ready

    def embed(self, signal: Any) -> Tensor:
        """The dense matrix (..., n1, n2) of a signal (..., *signal_shape)."""
        signal, dims = as_tensor(signal, "signal"), len(self.signal_shape)
        if not dims or signal.shape[-dims:] != self.signal_shape:
            raise ValueError(f"signal has shape {tuple(signal.shape)}, but signal_shape is {self.signal_shape or None}")
        size = (*signal.shape[:-dims], *self.shape)
        check_memory(size, signal.dtype, signal.device, "the Hankel matrix", "recover_signal works without it")
        return signal.flatten(-dims)[..., self._all_positions(signal.device)]

    def degrees_of_freedom(self, shape: tuple[int, int], rank: Tensor, dtype: torch.dtype) -> Tensor:
        return ((self.channels + len(self.grid)) * rank).clamp(max=self.size)

    def positions(self, rows: Tensor, cols: Tensor) -> Tensor:
        rows, cols, block = rows.long(), cols.long(), math.prod(self.lags)
        place, lag = cols // block, block - 1 - cols % block if self.toeplitz else cols
        for size, i, j in zip(self.grid, coordinates(rows, self.window), coordinates(lag, self.lags), strict=True):
            place = place * size + i + j
        return place

    def _all_positions(self, device: torch.device) -> Tensor:
        rows, cols = (torch.arange(n, device=device) for n in self.shape)
        return self.positions(rows[:, None], cols)

    def sums(self, factors: Factors) -> Tensor:
        left, right = (self._spectrum(self._on_grid(side, factors[side])) for side in (0, 1))
        return self._samples((left * right).sum(1), self.grid, factors[0].is_complex()).flatten(1)

    def dense_sums(self, matrices: Tensor) -> Tensor:
        positions = self._all_positions(matrices.device)
        if matrices.stride(-2) == 1:  # read them as they lie in memory
            matrices, positions = matrices.mT, positions.mT
        entries = matrices.flatten(-2)
        sums = entries.new_zeros(*entries.shape[:-1], self.size)
        return sums.scatter_add_(-1, positions.flatten().expand_as(entries), entries)

    def normalise(self, sums: Tensor) -> Tensor:
        return sums / self.lengths

    def matrix(self, parameters: Tensor) -> Implicit:
        spectrum = self._spectrum(parameters.unflatten(-1, (1, self.channels, *self.grid)))

        def times(side: int, other: Tensor) -> Tensor:
            product = spectrum * self._spectrum(self._on_grid(1 - side, other)).conj()
            if side == 0 and self.channels > 1:
                product = product.sum(2, keepdim=True)
            image = self._samples(product, self.lags if side else self.window, parameters.is_complex())
            return (self.ordered(image) if side else image).flatten(2).contiguous().mT

        return times

    def ordered(self, blocks: Tensor) -> Tensor:
        """Values (..., *lags) for the columns, from this matrix's order to that of a Hankel matrix, or back."""
        return blocks.flip(self._axes) if self.toeplitz else blocks

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.grid), 0))

    def _on_grid(self, side: int, factor: Tensor) -> Tensor:
        """A factor's columns as signals: (B, r, 1, *window) or (B, r, C, *lags)."""
        if side == 0:
            return factor.mT.unflatten(-1, (1, *self.window))
        return self.ordered(factor.mT.unflatten(-1, (self.channels, *self.lags)))

    def _spectrum(self, signals: Tensor) -> Tensor:
        transform = torch.fft.fftn if signals.is_complex() else torch.fft.rfftn
        return transform(signals, [_fast_length(size) for size in self.grid], self._axes)

    def _samples(self, spectrum: Tensor, extent: tuple[int, ...], is_complex: bool) -> Tensor:
        transform = torch.fft.ifftn if is_complex else torch.fft.irfftn
        return transform(spectrum, [_fast_length(size) for size in self.grid], self._axes)[(..., *map(slice, extent))]
