"""An operator on the spatial spectrum of X, for rows or columns that lie on a grid."""

import torch
from torch import Tensor

from torchlr.linalg.factors import Factors, Implicit
from torchlr.linalg.grids import Grid, transformed
from torchlr.operators.base import LinearMap, Operator, Wrapper
from torchlr.operators.probing import probed_diagonal

Grids = tuple[Grid | None, Grid | None]
_LEAST = 1e-3  # of the mean weight; the prior fills a frequency that nothing measures, so it stays in the problem


class Spectral(Wrapper):
    """A, of factors whose rows are frequencies. There a stationary prior is diagonal, as many an A nearly is."""

    def __init__(self, inner: Operator, grids: Grids, like: Tensor) -> None:
        self.inner, self.grids, self.shape, self.m = inner, grids, inner.shape, inner.m
        self.complex_linear, self.real_output = inner.innermost.complex_linear, inner.innermost.real_output
        self.of_entries = inner.innermost.reads_entries
        diagonal = probed_diagonal(self, like)
        self.diagonal = diagonal.maximum(_LEAST * diagonal.mean((1, 2), keepdim=True))

    @property
    def innermost(self) -> Operator:
        return self  # the factors' rows are no longer those that the inner operator may read

    def with_innermost(self, innermost: Operator) -> Operator:
        return innermost

    def _in_space(self, side: int, factor: Tensor) -> Tensor:
        return transformed(factor, self.grids[side], inverse=True)

    def _of_spectra(self, matrix: Implicit) -> Implicit:
        return lambda side, other: transformed(matrix(side, self._in_space(1 - side, other)), self.grids[side])

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return self.inner.apply(self._in_space(0, left), self._in_space(1, right))

    def back_project(self, v: Tensor) -> Implicit:
        return self._of_spectra(self.inner.back_project(v))

    @property
    def has_normal(self) -> bool:
        return self.inner.has_normal

    def normal_product(self, left: Tensor, right: Tensor) -> Implicit:
        return self._of_spectra(self.inner.normal_product(self._in_space(0, left), self._in_space(1, right)))

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        inner = self.inner.half(side, self._in_space(1 - side, fixed))
        return LinearMap(
            lambda x: inner.forward(self._in_space(side, x)), lambda v: transformed(inner.adjoint(v), self.grids[side])
        )

    def weight_matrix(self, like: Tensor) -> Tensor:
        return self.diagonal

    def weight_sums(self, like: Tensor) -> Factors:
        return self.diagonal.sum(2), self.diagonal.sum(1)

    def gradient_probe(self, like: Tensor) -> Tensor | None:
        probe = self.inner.gradient_probe(like)
        return None if probe is None else torch.zeros_like(like) + probe

    def count(self, like: Tensor) -> Tensor:
        return self.inner.count(like)

    def select(self, index: Tensor) -> Operator:
        return self.replace(inner=self.inner.select(index), diagonal=self.diagonal[index])
