"""Hankel and Toeplitz matrices, by FFT."""

from functools import cache

import torch
from torch import Tensor

from torchlr.linalg.factors import Factors, Implicit
from torchlr.structures.base import Linear


@cache
def _fast_length(size: int) -> int:
    """The least length of the form 2^a 3^b 5^c that holds `size`; importing SciPy's takes longer than most solves."""
    odd = (3**b * 5**c for b in range(4) for c in range(3))
    return min(factor << (-(-size // factor) - 1).bit_length() for factor in odd)


class Hankel(Linear):
    """X[i, j] = h[i + j]. With `toeplitz`, the columns are reversed: X[i, j] = h[i - j + n2 - 1]."""

    kind = "sequence"
    is_sequence = counts_exactly = True
    shape: tuple[int, int]
    lengths: Tensor
    """How many entries each element of h fills: the diagonal of S^H S."""

    def __init__(self, toeplitz: bool = False) -> None:
        self.toeplitz = toeplitz
        self.name = "toeplitz" if toeplitz else "hankel"

    def prepared(self, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> "Hankel":
        ready = Hankel(self.toeplitz)
        ready.shape, ready.size = shape, sum(shape) - 1
        rising = torch.arange(1, ready.size + 1, device=device)
        ready.lengths = torch.minimum(rising, rising.flip(0)).clamp(max=min(shape)).to(dtype.to_real())
        return ready

    def degrees_of_freedom(self, shape: tuple[int, int], rank: Tensor, dtype: torch.dtype) -> Tensor:
        return (2 * rank).clamp(max=sum(shape) - 1)

    def positions(self, rows: Tensor, cols: Tensor) -> Tensor:
        return rows.long() + (self.shape[1] - 1 - cols if self.toeplitz else cols)

    def sums(self, factors: Factors) -> Tensor:
        left, right = self._spectrum(factors[0].mT), self._spectrum(self._ordered(factors[1].mT))
        return self._sequence((left * right).sum(-2), factors[0].is_complex())[..., : self.size]

    def dense_sums(self, matrices: Tensor) -> Tensor:
        rows, cols = (torch.arange(n, device=matrices.device) for n in self.shape)
        positions = self.positions(rows[:, None], cols)
        if matrices.stride(-2) == 1:  # read them as they lie in memory
            matrices, positions = matrices.mT, positions.mT
        entries = matrices.flatten(-2)
        sums = entries.new_zeros(*entries.shape[:-1], self.size)
        return sums.scatter_add_(-1, positions.flatten().expand_as(entries), entries)

    def normalise(self, sums: Tensor) -> Tensor:
        return sums / self.lengths

    def matrix(self, parameters: Tensor) -> Implicit:
        spectrum = self._spectrum(parameters)[..., None, :]

        def times(side: int, other: Tensor) -> Tensor:
            rows = other.mT if side else self._ordered(other.mT)
            image = self._sequence(spectrum * self._spectrum(rows).conj(), parameters.is_complex())
            image = image[..., : self.shape[side]]
            return (self._ordered(image) if side else image).contiguous().mT

        return times

    def _ordered(self, rows: Tensor) -> Tensor:
        return rows.flip(-1) if self.toeplitz else rows

    def _spectrum(self, rows: Tensor) -> Tensor:
        return (torch.fft.fft if rows.is_complex() else torch.fft.rfft)(rows, _fast_length(self.size))

    def _sequence(self, spectrum: Tensor, is_complex: bool) -> Tensor:
        return (torch.fft.ifft if is_complex else torch.fft.irfft)(spectrum, _fast_length(self.size))
