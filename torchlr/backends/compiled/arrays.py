"""Tensors as the flat arrays that the kernels read and write.

A factor is kept as a table: its rows are padded with zeros to whole SIMD vectors, and aligned to cache lines. Kernels
are compiled for the padded width, of which there are few, and take the rank at run time.
"""

import contextlib
import math
import mmap
import sys
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from torchlr.backends.compiled.kernels.arguments import TILE

_CACHE_LINE, _HUGE_PAGE, _MAPPED_FROM = 64, 2**21, 2**24  # bytes
_TABLES: WeakValueDictionary[tuple[int, int], np.ndarray] = WeakValueDictionary()
"""The memory of the live tables, by address and width. A slice of a table's columns has no zeros for padding."""


def flat(tensor: Tensor) -> np.ndarray:
    """The tensor's reals, contiguous; complex numbers become pairs."""
    array = tensor.detach().resolve_conj().contiguous().numpy().reshape(-1)
    return array.view(array.real.dtype)


def real_width(factor: Tensor) -> int:
    """The reals in a row."""
    return factor.shape[-1] * (2 if factor.is_complex() else 1)


def stride_for(width: int) -> int:
    """The reals from one row of a table to the next: 4, 8, 16, 32, 48, 64, 96, 128, 192 and so on."""
    power = max(4, 1 << (width - 1).bit_length())
    return power * 3 // 4 if power > 2 * TILE and 4 * width <= 3 * power else power


def lanes_for(width: int) -> tuple[int, ...]:
    """A tuple as long as a table's stride, which is how that reaches the compiler."""
    return (0,) * stride_for(width)


def _mapped(size: int) -> np.ndarray:
    try:
        pages = mmap.mmap(-1, size, mmap.MAP_PRIVATE)
    except OSError as error:
        raise MemoryError(f"cannot allocate {size / 1e9:,.2f} GB for a factor") from error
    with contextlib.suppress(OSError):  # a system may have no huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.frombuffer(pages, np.uint8)


def _aligned(size: int, dtype: np.dtype) -> np.ndarray:
    """An empty array on a cache line, or if large on whole huge pages, which are quicker to gather from.

    Linux maps a very large one by itself. On the heap it would leave a hole that still counts as the process's memory.
    A smaller one is quicker from the heap, whose pages need not be cleared again.
    """
    needed = size * dtype.itemsize
    boundary = _HUGE_PAGE if needed >= _HUGE_PAGE // 2 else _CACHE_LINE
    padded = -(-needed // boundary) * boundary + boundary
    raw = _mapped(padded) if needed >= _MAPPED_FROM and sys.platform == "linux" else np.empty(padded, np.uint8)
    return raw[-raw.ctypes.data % boundary :][:needed].view(dtype)


def aligned_zeros(size: int, dtype: np.dtype) -> np.ndarray:
    """Zeros that start on a cache line."""
    array = _aligned(size, dtype)
    array.fill(0)
    return array


def empty_table(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A (B, n, r) tensor for a kernel to fill, padding and all."""
    parts = 2 if dtype.is_complex else 1
    padded = *shape[:-1], stride_for(parts * shape[-1]) // parts
    memory = _aligned(math.prod(padded), np.dtype(str(dtype).removeprefix("torch.")))
    _TABLES[memory.ctypes.data, shape[-1]] = memory
    return torch.from_numpy(memory).view(padded)[..., : shape[-1]]


def as_table(tensor: Tensor) -> Tensor:
    """A (B, n, r) tensor in the layout of a table, to which it is copied unless it has it."""
    (problems, n, width), tensor = tensor.shape, tensor.detach().resolve_conj()
    step = stride_for(real_width(tensor)) * width // real_width(tensor)
    laid_out = tensor.stride()[1:] == (step, 1) and (problems == 1 or tensor.stride(0) == n * step)
    if laid_out and tensor.storage_offset() % step == 0 and (tensor.untyped_storage().data_ptr(), width) in _TABLES:
        return tensor
    table = empty_table(tensor.shape, tensor.dtype)
    reals_of(table).fill(0)
    return table.copy_(tensor)


def reals_of(table: Tensor) -> np.ndarray:
    """The memory of a table, with its padding."""
    return flat(table.as_strided((len(table) * table.shape[1] * table.stride(1),), (1,)))


def table_of(tensor: Tensor) -> np.ndarray:
    """The reals of a (B, n, r) tensor, in the layout of a table."""
    return reals_of(as_table(tensor))
