"""The passes that a sweep makes over a whole factor (B, n, r): in PyTorch, and compiled."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.kernels import threads
from torchlr.kernels.arrays import empty_table, flat, rows_of
from torchlr.kernels.layout import LARGEST_DIRECT
from torchlr.linalg.factors import column_power, gram

_COMPILE_FROM = 2**14  # rows
_BLOCKS_IN_A_JOB = 128


class Tall:
    """The PyTorch form."""

    def gram(self, factor: Tensor, weights: Tensor | None = None) -> Tensor:
        """factor^H diag(weights) factor, for weights (B, n)."""
        return gram(factor) if weights is None else factor.mH @ (weights[..., None] * factor)

    def advanced(self, old: Tensor, new: Tensor, reach: Tensor | None) -> tuple[Tensor, Tensor]:
        """`old` moved `reach` (B,) times as far as to `new`, which it may overwrite; and the move's `column_power`."""
        if reach is not None:
            new = torch.lerp(old, new, reach[:, None, None].to(new.dtype))
        return new, column_power(new - old)

    def turned(self, factor: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """`factor @ change` for (B, r, r) matrices, and its `column_power`."""
        factor = factor @ change
        return factor, column_power(factor)


class CompiledTall(Tall):
    """For the CPU, outside autograd. BLAS is several times slower on factors this thin, and would undo their layout."""

    def gram(self, factor: Tensor, weights: Tensor | None = None) -> Tensor:
        if not _suits(factor):
            return super().gram(factor, weights)
        rank = factor.shape[2]
        each = (flat(factor.new_ones(1)), 0) if weights is None else (flat(weights.expand(factor.shape[:2])), 1)
        sums = _run("gram", factor, (rank, rank), *rows_of(factor), *each, flat(factor.new_zeros(2 * rank**2))).tril()
        return sums + sums.tril(-1).mT

    def advanced(self, old: Tensor, new: Tensor, reach: Tensor | None) -> tuple[Tensor, Tensor]:
        if not _suits(new):
            return super().advanced(old, new, reach)
        array, step = rows_of(new)
        stretch = flat(new.new_ones(len(new)) if reach is None else reach.to(new.dtype))
        squares = _run("advance", new, new.shape[2:], *rows_of(old), array, step, stretch)
        return torch.from_numpy(array).as_strided(new.shape, (new.shape[1] * step, step, 1)), squares

    def turned(self, factor: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        if not _suits(factor):
            return super().turned(factor, change)
        out = empty_table(factor.shape, factor.dtype)
        return out, _run("turn", factor, factor.shape[2:], *rows_of(factor), *rows_of(out), flat(change))


def _suits(factor: Tensor) -> bool:
    return factor.shape[1] >= _COMPILE_FROM and factor.shape[2] <= LARGEST_DIRECT and not factor.is_complex()


def _run(name: str, factor: Tensor, shape: tuple[int, ...], *arguments: Any) -> Tensor:
    """Run a loop of `kernels.passes` over the factor, and add up each problem's partial sums of this shape."""
    from torchlr.kernels import passes

    (problems, rows, rank), kernel = factor.shape, getattr(passes, name)
    sums = np.zeros((problems, -(-rows // passes.BLOCK), *shape), flat(factor[:, :0]).dtype)
    blocks, common = problems * sums.shape[1], ((0,) * rank, rows, sums.reshape(-1), *arguments)
    firsts = range(0, blocks, _BLOCKS_IN_A_JOB)
    threads.run(kernel, [(first, min(first + _BLOCKS_IN_A_JOB, blocks), *common) for first in firsts])
    return torch.from_numpy(sums.sum(1, dtype=np.float64)).to(factor.dtype)
