"""Tensors (B, n, ...) whose rows are the points of a grid, in row-major order: their spectra and their neighbours."""

import math
from collections.abc import Callable
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

_LONGEST_MATRIX = 512  # points along an axis; a longer one is transformed by an FFT, and blurred tap by tap
_TAPS = 3  # widths of a blur on each side

Grid = tuple[int, ...]


def _along_axes(x: Tensor, grid: Grid, function: Callable[[Tensor], Tensor]) -> Tensor:
    """Apply a real linear map of dimension 1 of a (k, size, l) tensor along each axis of the grid."""
    parts = torch.view_as_real(x.resolve_conj()) if x.is_complex() else x
    shape = parts.shape
    for axis, size in enumerate(grid):
        parts = function(parts.reshape(len(x) * math.prod(grid[:axis]), size, -1))
    return torch.view_as_complex(parts.reshape(shape).contiguous()) if x.is_complex() else parts.reshape(shape)


@lru_cache(maxsize=16)
def _cosines(size: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The orthonormal matrix of the discrete cosine transform."""
    with torch.inference_mode(False):
        k = torch.arange(size, dtype=torch.float64, device=device)
        matrix = torch.cos(math.pi / size * k[:, None] * (k + 0.5))
        return (matrix / matrix.norm(dim=1, keepdim=True)).to(dtype)


def transformed(x: Tensor, grid: Grid | None, inverse: bool = False) -> Tensor:
    """The unitary transform of the rows to spatial frequencies, or back: Fourier's if x is complex, else a real one.

    That is the cosine transform, which does not join opposite edges, or along a long axis Hartley's.
    """
    if grid is None:
        return x
    if x.is_complex():
        transform = torch.fft.ifftn if inverse else torch.fft.fftn
        return transform(x.unflatten(1, grid), dim=tuple(range(1, len(grid) + 1)), norm="ortho").reshape(x.shape)

    def real_transform(lines: Tensor) -> Tensor:
        if lines.shape[1] > _LONGEST_MATRIX:
            spectrum = torch.fft.fft(lines, dim=1, norm="ortho")
            return spectrum.real - spectrum.imag
        matrix = _cosines(lines.shape[1], lines.dtype, lines.device)
        return (matrix.mT if inverse else matrix) @ lines

    return _along_axes(x, grid, real_transform)


def frequencies(grid: Grid, like: Tensor) -> Tensor:
    """(n, d): the cycles a step, along each axis, of each row of `transformed(like)`."""
    axes = [
        torch.fft.fftfreq(size, device=like.device).abs()
        if like.is_complex() or size > _LONGEST_MATRIX
        else torch.arange(size, device=like.device) / (2 * size)
        for size in grid
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="ij"), -1).flatten(0, -2).to(like.real.dtype)


def blurred(x: Tensor, grid: Grid, width: float) -> Tensor:
    """Each row replaced by the mean of its neighbours, under a Gaussian of this `width`."""

    def blur(lines: Tensor) -> Tensor:
        size, reach = lines.shape[1], math.ceil(_TAPS * width)
        if size > _LONGEST_MATRIX:
            taps = [math.exp(-((shift / width) ** 2) / 2) for shift in range(-reach, reach + 1)]
            padded = pad(lines.mT, (reach, reach), mode="reflect").mT
            return sum(tap / sum(taps) * padded[:, k : k + size] for k, tap in enumerate(taps))  # type: ignore[return-value]
        places = torch.arange(size, dtype=lines.dtype, device=lines.device)
        distances = (places[:, None] - places).abs()
        kernel = (-(distances / width).square() / 2).exp() * (distances <= reach)
        return (kernel / kernel.sum(1, keepdim=True)) @ lines

    return _along_axes(x, grid, blur)


def differences(x: Tensor, grid: Grid) -> Tensor:
    """(B, n, d, r): the next row along each axis less the row itself, or zero at the edge."""
    x = x.unflatten(1, grid)
    steps = [x.diff(dim=axis, append=x.narrow(axis, -1, 1)) for axis in range(1, len(grid) + 1)]
    return torch.stack(steps, -2).flatten(1, len(grid))


def differences_adjoint(steps: Tensor, grid: Grid) -> Tensor:
    """The adjoint of `differences`."""
    total = steps.new_zeros(len(steps), *grid, steps.shape[-1])
    for axis, along in enumerate(steps.unflatten(1, grid).unbind(-2), 1):
        inner = grid[axis - 1] - 1
        total.narrow(axis, 1, inner).add_(along.narrow(axis, 0, inner))
        total.narrow(axis, 0, inner).sub_(along.narrow(axis, 0, inner))
    return total.flatten(1, -2)
