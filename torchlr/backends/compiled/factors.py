"""The compiled passes over a whole factor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.compiled import threads
from torchlr.backends.compiled.arrays import TILE, as_table, flat, lanes_for, reals_of, table_of
from torchlr.core.memory import return_freed_memory
from torchlr.linalg.passes import FactorPasses

_COMPILE_FROM = 2**14  # rows; PyTorch is as quick on fewer
_WIDEST = 4 * TILE  # reals; two wider rows do not fit in registers, and BLAS is then as quick
_LARGE = 2**21  # elements of a factor


class CompiledPasses(FactorPasses):
    """For the CPU, outside autograd. BLAS is several times slower on factors this thin, and would undo their layout."""

    def arranged(self, factor: Tensor) -> Tensor:
        if factor.numel() >= _LARGE:  # a start has just dropped temporaries of this size
            return_freed_memory()
        return as_table(factor) if _suits(factor) else factor

    def gram(self, factor: Tensor, weights: Tensor | None = None) -> Tensor:
        if not _suits(factor) or factor.shape[2] > TILE:
            return super().gram(factor, weights)
        from torchlr.backends.compiled.kernels.products import places, width_for

        each = flat(factor.new_empty(0) if weights is None else weights.to(factor.dtype).expand(factor.shape[:2]))
        rank, index = factor.shape[2], np.arange(factor.shape[2])
        sums = _run("gram", as_table(factor), len(places(rank)), width_for(rank), each)
        packed = np.unique(places(rank), return_index=True)[1][rank:]
        column, row = np.maximum.outer(index, index), np.minimum.outer(index, index)
        return sums[:, packed[column * (column + 1) // 2 + row]]

    def relaxed(self, old: Tensor, new: Tensor, relaxation: Tensor | None) -> tuple[Tensor, Tensor]:
        if not _suits(new):
            return super().relaxed(old, new, relaxation)
        new, stretch = as_table(new), new.new_ones(len(new)) if relaxation is None else relaxation.to(new.dtype)
        return new, _run("relax", new, new.stride(1), table_of(old), flat(stretch))[:, : new.shape[2]]

    def rebased(self, factor: Tensor, change: Tensor) -> Tensor:
        return self.transformed(factor, change)[0]

    def transformed(self, factor: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        if not _suits(factor) or change.shape[-1] != factor.shape[-1]:
            return super().transformed(factor, change)
        table, changes = as_table(factor), table_of(change.expand(len(factor), -1, -1))
        return table, _run("transform", table, table.stride(1), changes)[:, : table.shape[2]]


def _suits(factor: Tensor) -> bool:
    return factor.shape[1] >= _COMPILE_FROM and factor.shape[2] <= _WIDEST and not factor.is_complex()


def _run(name: str, table: Tensor, size: int, *arguments: Any) -> Tensor:
    """Run a loop of `passes` on a table, and return each problem's total of its `size` partial sums."""
    from torchlr.backends.compiled.kernels import passes

    (problems, rows, rank), reals = table.shape, reals_of(table)
    blocks = problems * -(-rows // passes.BLOCK)
    sums = np.zeros((blocks, size), reals.dtype)
    common = lanes_for(rank), rows, rank, sums, reals, *arguments
    size_of_job = -(-blocks // (2 * torch.get_num_threads()))
    jobs = [(first, min(first + size_of_job, blocks), *common) for first in range(0, blocks, size_of_job)]
    threads.run(getattr(passes, name), jobs)
    return torch.from_numpy(sums.reshape(problems, -1, size).sum(1, dtype=np.float64).astype(reals.dtype))
