"""The passes that a sweep makes over a whole factor (B, n, r): in PyTorch, and compiled."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.kernels import threads
from torchlr.kernels.arrays import flat, rows_of
from torchlr.kernels.layout import is_direct
from torchlr.linalg.factors import column_power, gram

_COMPILE_FROM = 2**14  # rows
_JOB = 128  # blocks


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
        """`factor @ change` for (B, r, r) matrices, which may overwrite `factor`; and its `column_power`."""
        factor = factor @ change
        return factor, column_power(factor)


class CompiledTall(Tall):
    """For the CPU, outside autograd. BLAS is several times slower on factors this thin, and would undo their layout."""

    def gram(self, factor: Tensor, weights: Tensor | None = None) -> Tensor:
        if not _suits(factor):
            return super().gram(factor, weights)
        rank = factor.shape[2]
        each = (flat(factor.new_ones(1)), 0) if weights is None else (flat(weights.expand(factor.shape[:2])), 1)
        sums = _run("gram", factor, (rank, rank), *each, flat(factor.new_zeros(2 * rank**2)))[1].numpy()
        return torch.from_numpy(np.where(np.tri(rank, dtype=bool), sums, sums.swapaxes(1, 2)))

    def advanced(self, old: Tensor, new: Tensor, reach: Tensor | None) -> tuple[Tensor, Tensor]:
        if not _suits(new):
            return super().advanced(old, new, reach)
        stretch = new.new_ones(len(new)) if reach is None else reach.to(new.dtype)
        return _run("advance", new, new.shape[2:], *rows_of(old), flat(stretch))

    def turned(self, factor: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        if not _suits(factor):
            return super().turned(factor, change)
        return _run("turn", factor, factor.shape[2:], flat(change))


def _suits(factor: Tensor) -> bool:
    return factor.shape[1] >= _COMPILE_FROM and is_direct(factor) and not factor.is_complex()


def _run(name: str, factor: Tensor, shape: tuple[int, ...], *arguments: Any) -> tuple[Tensor, Tensor]:
    """The factor after a loop of `kernels.passes`, and each problem's total of its partial sums of this shape."""
    from torchlr.kernels import passes

    (problems, rows, rank), (array, step) = factor.shape, rows_of(factor)
    sums = np.zeros((problems, -(-rows // passes.BLOCK), *shape), array.dtype)
    blocks, common = problems * sums.shape[1], ((0,) * rank, rows, sums.reshape(-1), array, step, *arguments)
    jobs = [(first, min(first + _JOB, blocks), *common) for first in range(0, blocks, _JOB)]
    threads.run(getattr(passes, name), jobs)
    totals = sums.sum(1, dtype=np.float64).astype(array.dtype)
    return torch.from_numpy(array).as_strided(factor.shape, (rows * step, step, 1)), torch.from_numpy(totals)
