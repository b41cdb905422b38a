"""The compiled passes over a whole factor."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.compiled import threads
from torchlr.backends.compiled.arrays import flat, rows_of
from torchlr.backends.compiled.layout import is_direct
from torchlr.linalg.passes import FactorPasses

_COMPILE_FROM = 2**14  # rows
_JOB = 128  # blocks


class CompiledPasses(FactorPasses):
    """For the CPU, outside autograd. BLAS is several times slower on factors this thin, and would undo their layout."""

    def gram(self, factor: Tensor, weights: Tensor | None = None) -> Tensor:
        if not _suits(factor):
            return super().gram(factor, weights)
        rank = factor.shape[2]
        each = (flat(factor.new_ones(1)), 0) if weights is None else (flat(weights.expand(factor.shape[:2])), 1)
        sums = _run("gram", factor, (rank, rank), *each, flat(factor.new_zeros(2 * rank**2)))[1].numpy()
        return torch.from_numpy(np.where(np.tri(rank, dtype=bool), sums, sums.swapaxes(1, 2)))

    def relaxed(self, old: Tensor, new: Tensor, relaxation: Tensor | None) -> tuple[Tensor, Tensor]:
        if not _suits(new):
            return super().relaxed(old, new, relaxation)
        stretch = new.new_ones(len(new)) if relaxation is None else relaxation.to(new.dtype)
        return _run("relax", new, new.shape[2:], *rows_of(old), flat(stretch))

    def transformed(self, factor: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        if not _suits(factor):
            return super().transformed(factor, change)
        return _run("transform", factor, factor.shape[2:], flat(change))


def _suits(factor: Tensor) -> bool:
    return factor.shape[1] >= _COMPILE_FROM and is_direct(factor) and not factor.is_complex()


def _run(name: str, factor: Tensor, shape: tuple[int, ...], *arguments: Any) -> tuple[Tensor, Tensor]:
    """The factor after a loop of `kernels.passes`, and each problem's total of its partial sums of this shape."""
    from torchlr.backends.compiled import passes

    (problems, rows, rank), (array, step) = factor.shape, rows_of(factor)
    sums = np.zeros((problems, -(-rows // passes.BLOCK), *shape), array.dtype)
    blocks, common = problems * sums.shape[1], ((0,) * rank, rows, sums.reshape(-1), array, step, *arguments)
    jobs = [(first, min(first + _JOB, blocks), *common) for first in range(0, blocks, _JOB)]
    threads.run(getattr(passes, name), jobs)
    totals = sums.sum(1, dtype=np.float64).astype(array.dtype)
    return torch.from_numpy(array).as_strided(factor.shape, (rows * step, step, 1)), torch.from_numpy(totals)
