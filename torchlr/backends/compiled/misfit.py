"""The compiled, threaded CPU back end for sampled entries."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.compiled import threads
from torchlr.backends.compiled.arrays import flat
from torchlr.backends.compiled.factors import CompiledPasses
from torchlr.backends.compiled.layout import RowLayout, is_direct, predictions
from torchlr.backends.compiled.sorting import Runs, group_moments
from torchlr.backends.misfit import Accuracy, Linearised, Misfit
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import Clipped, SampledMisfit, Size
from torchlr.linalg.entries import take_rows
from torchlr.linalg.factors import Factors, Implicit, ratio
from torchlr.operators.compressed import LazilyWeighted
from torchlr.operators.sampling import Sampling

_LARGEST_UNIT = 1e12  # values that are further from 1 might overflow the kernels' sums before they are scaled


class CompiledMisfit(SampledMisfit):
    """The compiled, threaded CPU path. It keeps the entries sorted by row and by column.

    The kernels scale and weigh the values as they read them, so `y` is only made where other code asks for it.
    Problems that are `small`, and compiled only because they are many, keep the r x r blocks that they have alone.
    """

    passes = CompiledPasses()
    fused = True
    sweep_accuracy = Accuracy(0.25, 3)  # a row that gets there in two steps saves a pass, and hardly slows the sweeps

    def __init__(self, operator: Sampling, y: Tensor, size: Size | None = None, small: bool = False) -> None:
        super().__init__(operator, y, size)
        del self.y
        self._small, self._values, self.scale = small, y, 1.0
        self._make_y: Callable[[], Tensor] = lambda: y
        self._make_layout: Callable[[int], RowLayout] | None = None
        self._layouts: dict[int, RowLayout] = {}
        self._places: dict[int, np.ndarray] = {}

    @cached_property
    def y(self) -> Tensor:  # type: ignore[override]
        return self._make_y()

    @property
    def like(self) -> Tensor:
        return self._values

    def rebound(self, operator: Sampling, y: Tensor) -> CompiledMisfit:
        return CompiledMisfit(operator, y, self.size, self._small)

    def divided(self, unit: Tensor) -> Misfit:
        values, in_range = self._values, len(unit) == 1 and 1 / _LARGEST_UNIT < float(unit) < _LARGEST_UNIT
        if not in_range or self.scale != 1 or self._make_layout is not None:
            return self.rebound(self.operator, self.y / unit[:, None])
        other = self.rebound(self.operator, values)
        other.scale, other._make_y = 1 / float(unit), lambda: values.detach() / unit[:, None]
        return other

    def weighted(self, roots: Tensor) -> Misfit:
        """With each measurement multiplied by `roots` (B, m). The entries are not sorted again."""
        operator: Any = self.operator.weighted(roots)
        if self.like.requires_grad or roots.requires_grad:  # a y made later might be made outside autograd
            other = self.rebound(operator, self.y * roots)
        else:
            other = self.rebound(operator, self._values)
            other._make_y = lambda: self.y * roots
        other._places = self._places
        other._make_layout = lambda side: self.layout(side).weighted(roots.expand_as(self.like), self._order(side))
        return other

    def weighted_by_rows(self, weights: Factors) -> Misfit:
        """With each squared error weighted by its row's and its column's positive `weights`, each (B, n)."""

        def roots() -> Tensor:
            rows, cols = (take_rows(weights[side].sqrt()[..., None], self.operator.index(side)) for side in (0, 1))
            return (rows * cols)[..., 0]

        other = self.rebound(LazilyWeighted(self.operator, roots), self._values)
        other._make_y, other._places = lambda: self.y * roots(), self._places
        other._make_layout = lambda side: self.layout(side).weighted_by_rows(weights[side], weights[1 - side])
        return self._on_same_entries(other)

    def _index(self, side: int) -> Tensor | Runs:
        start = self.operator.starts[side]
        return self.operator.index(side) if start is None or len(self.like) > 1 else Runs(start.numpy())

    def _order(self, side: int) -> np.ndarray:
        """Which measurement each entry of a layout is."""
        if side not in self._places:
            self._places[side] = RowLayout.order(self._index(side), self.like.shape, self.operator.shape[side])
        return self._places[side]

    def _new_layout(self, side: int) -> RowLayout:
        shape, weights = self.operator.shape, self.operator.weights
        return RowLayout.of(
            rows=self._index(side),
            cols=self._index(1 - side),
            values=self._values if weights is None else ratio(self._values, weights),
            scale=self.scale,
            weights=None if weights is None else weights.square(),
            shape=(shape[side], shape[1 - side]),
        )

    def layout(self, side: int) -> RowLayout:
        """The entries sorted by `side`."""
        if side not in self._layouts:
            self._layouts[side] = (self._make_layout or self._new_layout)(side)
        return self._layouts[side]

    def row_weights(self, side: int) -> Tensor:
        return self.layout(side).weight_sums

    @cached_property
    def weight_sums(self) -> Factors:
        return self.row_weights(0), self.row_weights(1)

    @cached_property
    def count(self) -> Tensor:
        return self.operator.count(self.like) if self._make_layout is None else _total(self.layout(0).entries)

    def _count_entries(self) -> Factors:
        return self.layout(0).entries, self.layout(1).entries

    @cached_property
    def total_power(self) -> Tensor:
        return _total(self.layout(0).squares)

    def solves_exactly(self, factor: Tensor) -> bool:
        return is_direct(factor)

    def residual_product(self, side: int, own: Tensor | None, table: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
        """`RowLayout.residual_product` for the rows of `side`, with the loss summed."""
        product, losses = self.layout(side).residual_product(own, table, **options)
        return product, _total(losses)

    def affords_row_matrices(self, rank: int) -> bool:
        return self._small and super().affords_row_matrices(rank)

    def loss(self, factors: Factors) -> Tensor:
        return _total(self.layout(0).squared_errors(*factors)[0])

    def squared_errors(self, factors: Factors) -> Factors:
        """The weighted squared errors, summed over each row (B, n1) and over each column (B, n2)."""
        return self.layout(0).squared_errors(*factors)[0], self.layout(1).squared_errors(*factors[::-1])[0]

    def error_norms(self, factors: Factors) -> tuple[Tensor, Tensor, Tensor]:
        """The sum of the moduli of `error`, that of their squares, and the largest; each (B,)."""
        if self.like.is_complex():  # the kernels see the two parts one by one
            return super().error_norms(factors)
        squares, moduli, largest = self.layout(0).squared_errors(*factors)
        return moduli.sum(-1), squares.sum(-1), largest.amax(-1).sqrt()

    def moments(self) -> list[list[Tensor]] | None:
        """For each side, each row's count, mean and deviation, (1, n); None unless y is one real, unweighted list."""
        values, found = self._values, {}
        if len(values) > 1 or values.is_complex() or self.scale != 1 or self.operator.weights is not None:
            return None

        def find(side: int) -> None:
            index = self._index(side)
            keys = index if isinstance(index, Runs) else flat(index)
            parts = group_moments(keys, self.operator.shape[side], flat(values))
            found[side] = [torch.from_numpy(part).to(values.dtype)[None] for part in parts]

        threads.run(find, [(0,), (1,)])
        return [found[0], found[1]]

    def error(self, factors: Factors | None) -> Tensor:
        if factors is None or self.like.is_complex() or torch.is_grad_enabled():
            return super().error(factors)
        out, weights = predictions(*factors, self.operator.rows, self.operator.cols), self.operator.weights
        return torch.sub(self.y, out if weights is None else out.mul_(weights), out=out)

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        own = factors[side]
        exact = is_direct(own) or penalty.precision.shape[1] > 1 or self.affords_row_matrices(own.shape[-1])
        new, losses = self.layout(side).solve(own, factors[1 - side], penalty, None if exact else accuracy)
        return new, _total(losses)

    def row_sums(self, side: int, moments: Tensor) -> Tensor:
        sums = self.layout(side).row_sums(moments.flatten(2).to(self.like.dtype))
        return (sums if moments.is_complex() else sums.real).unflatten(2, moments.shape[2:])

    def residual(self, factors: Factors | None, **options: Any) -> Implicit:
        def times(side: int, other: Tensor) -> Tensor:
            if factors is None:
                return self.residual_product(side, None, other, **options)[0]
            return self.residual_product(side, factors[side], factors[1 - side], basis=other, **options)[0]

        return times

    def clipped(self, factors: Factors | None, limit: Tensor) -> Clipped:
        squares = self.residual(factors, limit=limit, squared=True)

        def real_squares(side: int, other: Tensor) -> Tensor:
            sums = squares(side, other.to(self.like.dtype))
            return sums.real + sums.imag if sums.is_complex() else sums  # each part was squared on its own

        return Clipped(self.residual(factors, limit=limit), real_squares)

    def gradient(self, side: int, factors: Factors) -> tuple[Tensor, Tensor]:
        return self.residual_product(side, factors[side], factors[1 - side])

    def normal_product(self, side: int, factors: Factors, step: Factors) -> Tensor:
        own, table = torch.cat([step[side], factors[side]], -1), torch.cat([factors[1 - side], step[1 - side]], -1)
        return -self.residual_product(side, own, table, data=0)[0][..., : step[0].shape[-1]]

    def linearise(self, factors: Factors) -> Linearised:
        return self.linearise_by_side(factors)


def _total(losses: Tensor) -> Tensor:
    """The sum over the rows, by NumPy: PyTorch's threads would go on spinning beside the kernels'."""
    return torch.from_numpy(losses.numpy().sum(-1, dtype=np.float64))
