"""Samples of the two-dimensional Fourier transform."""

from typing import Any, ClassVar

import torch
from torch import Tensor

from torchlr.linalg.factors import Implicit
from torchlr.operators.base import Operator
from torchlr.operators.sampling import Sampling


class Fourier(Operator):
    """y_k = fft2(X, norm="ortho")[rows[k], cols[k]], computed from the transforms of the factors.

    Args:
        rows, cols: integer indices of shape (..., m).
        shape: (n1, n2).
        real: X is real.
    """

    indices: ClassVar = ("rows", "cols")

    def __init__(self, rows: Any, cols: Any, shape: tuple[int, int], *, real: bool = False) -> None:
        checked = Sampling(rows, cols, shape)
        self.rows, self.cols, self.shape, self.m, self.real = (
            checked.rows,
            checked.cols,
            checked.shape,
            checked.m,
            real,
        )

    @property
    def dtype(self) -> torch.dtype:
        return torch.complex64

    @property
    def _reader(self) -> Sampling:
        return self.cached("reader", lambda: Sampling.of_checked(self.rows, self.cols, self.shape, self.traced))

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return self._reader.apply(_transform(left), _transform(right))

    def back_project(self, v: Tensor) -> Implicit:
        spectrum = self._reader.back_project(v)
        return lambda side, other: torch.fft.ifft(spectrum(side, _transform(other)), dim=-2, norm="ortho")


def _transform(factor: Tensor) -> Tensor:
    return torch.fft.fft(factor, dim=-2, norm="ortho")
