"""Sampled entries on many processes. Each solves whole rows with the usual kernels, and the rows are then joined."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchlr.distributed.blocks import Block, Partition, exchange
from torchlr.distributed.group import Group
from torchlr.distributed.sharded import summed, summed_parameters
from torchlr.kernels.layout import RowLayout
from torchlr.linalg.batches import tree_map
from torchlr.linalg.factors import Factors, Implicit, ratio
from torchlr.operators import sampled_misfit
from torchlr.operators.base import ParameterMap
from torchlr.operators.misfit import Accuracy, Linearised, Misfit, Penalty
from torchlr.operators.sampled_misfit import Clipped, CompiledMisfit, SampledMisfit
from torchlr.operators.sampling import Sampling
from torchlr.structures.base import Linear


class ShardedSampling(Sampling):
    """The entries of one matrix that this process was given. `entries` counts those of all the processes."""

    def __init__(self, local: Sampling, group: Group, entries: int) -> None:
        self.rows, self.cols, self.weights = local.rows, local.cols, local.weights
        self.shape, self.m, self.group, self.entries = local.shape, local.m, group, entries

    def total(self, partial: Tensor) -> Tensor:
        return self.group.total(partial)

    def back_project(self, v: Tensor) -> Implicit:
        return summed(super().back_project(v), self.group)

    def restrict(self, structure: Linear) -> ParameterMap:
        local = Sampling.of_checked(self.rows, self.cols, self.shape).replace(weights=self.weights)
        return summed_parameters(local.restrict(structure), self.group)

    def bind(self, y: Tensor) -> Misfit:
        if y.device.type == "cpu" and self.entries >= sampled_misfit.COMPILE_FROM:
            return _JoinedCompiledMisfit(self, y)
        return _JoinedMisfit(self, y)


class _OneProblem(Misfit):
    def select(self, index: Tensor) -> Misfit:
        return self  # binding afresh would exchange the entries again


class _JoinedLayout:
    """A `RowLayout` of all the rows, of which this process holds its own."""

    def __init__(self, block: Block) -> None:
        self._partition, operator, values = block
        weights = operator.weights
        if weights is not None:
            values, weights = ratio(values, weights), weights.square()
        self._layout = RowLayout(operator.rows, operator.cols, values, weights, operator.shape)

    def energy(self) -> Tensor:
        return self._partition.joined(self._layout.energy())[0]

    def solve(self, own: Tensor, table: Tensor, shift: Tensor, pull: Tensor, *accuracy: Any) -> tuple[Tensor, Tensor]:
        mine = self._partition.mine
        return self._partition.joined(*self._layout.solve(mine(own), table, shift, mine(pull), *accuracy))

    def spread(self, own: Tensor | None, table: Tensor, **options: Any) -> tuple[Tensor, Tensor]:
        mine = None if own is None else self._partition.mine(own)
        return self._partition.joined(*self._layout.spread(mine, table, **options))

    def loss(self, own: Tensor, table: Tensor) -> Tensor:
        """That of `spread`, without sending its rows."""
        return self._partition.group.total(self._layout.spread(self._partition.mine(own), table)[1])


class _JoinedCompiledMisfit(_OneProblem, CompiledMisfit):
    """The compiled CPU path."""

    operator: ShardedSampling

    @cached_property
    def layouts(self) -> Any:
        return tuple(_JoinedLayout(exchange(self.operator.group, self.operator, self.y, side)) for side in (0, 1))

    def loss(self, factors: Factors) -> Tensor:
        return self.layouts[0].loss(*factors)


class _BlockMisfit(SampledMisfit):
    """The misfit of a block, whose rows are side 0. What hangs on the size of the problem is left to the whole."""

    def __init__(self, block: Block, whole: SampledMisfit) -> None:
        super().__init__(block.operator, block.values)
        self.partition: Partition = block.partition
        self._whole = whole

    def own(self, factors: Factors, side: int) -> Factors:
        """The block's factors."""
        return self.partition.mine(factors[side]), factors[1 - side]

    def affords_blocks(self, rank: int) -> bool:
        return self._whole.affords_blocks(rank)

    def _limit(self, loss: Tensor) -> Tensor:
        return self._whole._limit(self.partition.group.total(loss))


class _JoinedMisfit(_OneProblem, SampledMisfit):
    """The PyTorch path."""

    operator: ShardedSampling

    @cached_property
    def _whole(self) -> SampledMisfit:
        """A stand-in that has the size of the whole problem, so that all processes choose as a single one would."""
        whole = SampledMisfit(self.operator.replace(m=self.operator.entries), self.y)
        whole.count = self.count
        return whole

    @cached_property
    def _parts(self) -> list[_BlockMisfit]:
        blocks = (exchange(self.operator.group, self.operator, self.y, side) for side in (0, 1))
        return [_BlockMisfit(block, self._whole) for block in blocks]

    def affords_blocks(self, rank: int) -> bool:
        return self._whole.affords_blocks(rank)

    @cached_property
    def weight_matrix(self) -> Tensor:
        return self._parts[0].partition.joined(self._parts[0].weight_matrix)[0]

    def blocks(self, side: int, moments: Tensor) -> Tensor:
        return self._parts[side].partition.joined(self._parts[side].blocks(0, moments))[0]

    def loss(self, factors: Factors) -> Tensor:
        return self.operator.total(self._parts[0].loss(self._parts[0].own(factors, 0)))

    def _joined(self, matrices: list[Implicit]) -> Implicit:
        """The matrix of which `matrices` are this process's rows and columns."""
        return lambda side, other: self._parts[side].partition.joined(matrices[side](0, other))[0]

    def residual(self, factors: Factors | None) -> Implicit:
        return self._joined([part.residual(factors and part.own(factors, s)) for s, part in enumerate(self._parts)])

    def clipped(self, factors: Factors | None) -> Clipped:
        rows, cols = (part.clipped(factors and part.own(factors, s)) for s, part in enumerate(self._parts))
        return Clipped(self._joined([rows.matrix, cols.matrix]), self._joined([rows.squares, cols.squares]))

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        part = self._parts[side]
        penalty = tree_map(part.partition.mine, penalty)
        return part.partition.joined(*part.solve(0, part.own(factors, side), penalty, accuracy))

    def linearise(self, factors: Factors) -> Linearised:
        def on_factors(matrix: Implicit) -> Factors:
            return matrix(0, factors[1]), matrix(1, factors[0])

        def normal(step: Factors) -> Factors:
            wide = torch.cat([factors[0], step[0]], -1), torch.cat([step[1], factors[1]], -1)
            images = (part.operator.apply(*part.own(wide, side)) for side, part in enumerate(self._parts))
            pairs = zip(self._parts, images, strict=True)
            return on_factors(self._joined([part.operator.back_project(image) for part, image in pairs]))

        return Linearised(self.loss(factors), on_factors(self.residual(factors)), normal)
