"""Sampled entries whose indices and weights are not listed until something needs the list."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from torchlr.core.checks import as_index, as_tensor
from torchlr.linalg.entries import is_sparse
from torchlr.operators.sampling import Sampling


class CompressedSampling(Sampling):
    """The entries of one CSR matrix (`side` 0) or CSC matrix, in the caller's own arrays.

    Args:
        start: (n + 1,), where each row of `side` begins.
        index: (1, m), each entry's place on the other side.
    """

    def __init__(self, side: int, start: Tensor, index: Tensor, shape: tuple[int, int]) -> None:
        self.shape, self.m = shape, index.shape[-1]
        self.starts = (None, start) if side else (start, None)
        setattr(self, "rows" if side else "cols", index)

    def _listed(self, side: int) -> Tensor:
        start = self.starts[side]
        assert start is not None
        return torch.repeat_interleave(start.diff(), output_size=self.m)[None]

    @cached_property
    def rows(self) -> Tensor:  # type: ignore[override]
        return self._listed(0)

    @cached_property
    def cols(self) -> Tensor:  # type: ignore[override]
        return self._listed(1)

    def replace(self, **attributes: Any) -> Self:
        starts = (None if name in attributes else start for name, start in zip(self.indices, self.starts, strict=True))
        return super().replace(**attributes, starts=tuple(starts))


class LazilyWeighted(Sampling):
    """The entries of `plain`, with its weights multiplied by what `weights` returns."""

    def __init__(self, plain: Sampling, weights: Callable[[], Tensor]) -> None:
        self.shape, self.m, self._plain, self._factor = plain.shape, plain.m, plain, weights

    @cached_property
    def rows(self) -> Tensor:  # type: ignore[override]
        return self._plain.rows

    @cached_property
    def cols(self) -> Tensor:  # type: ignore[override]
        return self._plain.cols

    @cached_property
    def weights(self) -> Tensor:  # type: ignore[override]
        return self._plain.weigh(self._factor())


def compressed_entries(matrix: Any, name: str) -> tuple[CompressedSampling, Tensor] | None:
    """The checked entries of a real CSR or CSC matrix and their values (m,), with no copy; None for other input.

    A matrix on an accelerator, or under autograd, gains nothing from this and gives None too.
    """
    if not is_sparse(matrix) or matrix.ndim != 2:
        return None
    if not isinstance(matrix, Tensor):
        if matrix.format not in ("csr", "csc"):
            return None
        side, arrays = int(matrix.format == "csc"), (matrix.indptr, matrix.indices, matrix.data)
    elif matrix.requires_grad or matrix.device.type != "cpu" or matrix.dense_dim():
        return None
    elif matrix.layout == torch.sparse_csr:
        side, arrays = 0, (matrix.crow_indices(), matrix.col_indices(), matrix.values())
    elif matrix.layout == torch.sparse_csc:
        side, arrays = 1, (matrix.ccol_indices(), matrix.row_indices(), matrix.values())
    else:
        return None
    start, index, values = (as_tensor(array, name) for array in arrays)
    shape = int(matrix.shape[0]), int(matrix.shape[1])
    if values.is_complex() or not len(values):
        return None
    whole = len(start) == shape[side] + 1 and start[0] == 0 and start[-1] == len(index) == len(values)
    if not whole or (start[1:] < start[:-1]).any():
        return None  # the general reader trims what SciPy holds in reserve, and names any other fault
    index = as_index(index, name, shape[1 - side])
    return CompressedSampling(side, start, index[None], shape), values
