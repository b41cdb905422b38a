"""Sampled entries on many processes. Each solves whole rows with the usual kernels, and the rows are then joined."""

from functools import cached_property

from torch import Tensor

from torchlr.backends.choose import bind, bind_entries
from torchlr.backends.misfit import Accuracy, Linearised, Misfit
from torchlr.backends.penalty import Penalty
from torchlr.backends.sampled import Clipped, SampledMisfit, Size
from torchlr.distributed.blocks import Block, exchange
from torchlr.distributed.group import Group
from torchlr.distributed.sharded import pooled, summed, summed_parameters
from torchlr.linalg.batches import tree_map
from torchlr.linalg.factors import Factors, Implicit
from torchlr.linalg.passes import FactorPasses
from torchlr.operators.base import ParameterMap
from torchlr.operators.sampling import Sampling
from torchlr.structures.base import Linear


class ShardedSampling(Sampling):
    """The entries of one matrix that this process was given. `entries` counts those of all the processes."""

    is_sharded = True

    def __init__(self, local: Sampling, group: Group, entries: int) -> None:
        self.rows, self.cols, self.weights = local.rows, local.cols, local.weights
        self.shape, self.m, self.group, self.entries = local.shape, local.m, group, entries

    def total(self, partial: Tensor) -> Tensor:
        return self.group.total(partial)

    def pooled(self, values: Tensor) -> Tensor:
        return pooled(values, self.group)

    def back_project(self, v: Tensor) -> Implicit:
        return summed(super().back_project(v), self.group)

    def restrict(self, structure: Linear) -> ParameterMap:
        local = Sampling.of_checked(self.rows, self.cols, self.shape).replace(weights=self.weights)
        return summed_parameters(local.restrict(structure), self.group)


class JoinedMisfit(SampledMisfit):
    """The misfit of all the entries. For each side, a process binds its block of rows to the usual back end."""

    operator: ShardedSampling

    def select(self, index: Tensor) -> Misfit:
        return self  # there is one problem, and binding afresh would exchange the entries again

    @cached_property
    def _blocks(self) -> list[Block]:
        return [exchange(self.operator.group, self.operator, self.y, side) for side in (0, 1)]

    @cached_property
    def _parts(self) -> list[SampledMisfit]:
        """In each, the block's rows are side 0."""
        return [bind_entries(block.operator, block.values, self.size) for block in self._blocks]

    @property
    def passes(self) -> FactorPasses:  # type: ignore[override]
        return self._parts[0].passes

    @property
    def sweep_accuracy(self) -> Accuracy:  # type: ignore[override]
        return self._parts[0].sweep_accuracy

    def _own(self, side: int, factors: Factors) -> Factors:
        return self._blocks[side].partition.mine(factors[side]), factors[1 - side]

    def _joined(self, side: int, rows: Tensor, loss: Tensor | None = None) -> tuple[Tensor, Tensor]:
        return self._blocks[side].partition.joined(rows, loss)

    def _matrix(self, matrices: list[Implicit]) -> Implicit:
        """The matrix of which `matrices` are this process's rows and columns."""
        return lambda side, other: self._joined(side, matrices[side](0, other))[0]

    def affords_row_matrices(self, rank: int) -> bool:
        return self._parts[0].affords_row_matrices(rank)

    @cached_property
    def weight_sums(self) -> Factors:
        return self._joined(0, self._parts[0].row_weights(0))[0], self._joined(1, self._parts[1].row_weights(0))[0]

    @cached_property
    def weight_matrix(self) -> Tensor:
        return self._joined(0, self._parts[0].weight_matrix)[0]

    def row_sums(self, side: int, moments: Tensor) -> Tensor:
        return self._joined(side, self._parts[side].row_sums(0, moments))[0]

    def loss(self, factors: Factors) -> Tensor:
        return self.operator.total(self._parts[0].loss(self._own(0, factors)))

    def residual(self, factors: Factors | None) -> Implicit:
        return self._matrix([part.residual(factors and self._own(s, factors)) for s, part in enumerate(self._parts)])

    def clipped(self, factors: Factors | None, limit: Tensor) -> Clipped:
        rows, cols = (part.clipped(factors and self._own(s, factors), limit) for s, part in enumerate(self._parts))
        return Clipped(self._matrix([rows.matrix, cols.matrix]), self._matrix([rows.squares, cols.squares]))

    def solve(self, side: int, factors: Factors, penalty: Penalty, accuracy: Accuracy) -> tuple[Tensor, Tensor]:
        penalty = tree_map(self._blocks[side].partition.mine, penalty)
        return self._joined(side, *self._parts[side].solve(0, self._own(side, factors), penalty, accuracy))

    def gradient(self, side: int, factors: Factors) -> tuple[Tensor, Tensor]:
        return self._joined(side, *self._parts[side].gradient(0, self._own(side, factors)))

    def normal_product(self, side: int, factors: Factors, step: Factors) -> Tensor:
        rows = self._parts[side].normal_product(0, self._own(side, factors), self._own(side, step))
        return self._joined(side, rows)[0]

    def linearise(self, factors: Factors) -> Linearised:
        return self.linearise_by_side(factors)


@bind.register
def _bind_sharded(operator: ShardedSampling, y: Tensor) -> Misfit:
    return JoinedMisfit(operator, y, Size(entries=operator.entries, rows=sum(operator.shape)))
