"""Tensors as the flat arrays that the kernels read and write."""

import math

import numpy as np
import torch
from torch import Tensor


def flat(tensor: Tensor) -> np.ndarray:
    """The tensor's reals, contiguous; complex numbers become pairs."""
    array = tensor.detach().resolve_conj().contiguous().numpy().reshape(-1)
    return array.view(array.real.dtype)


def stride_for(width: int, dtype: torch.dtype) -> int:
    """The step between rows at which none straddles more cache lines than it must."""
    line = 64 // dtype.itemsize
    return 1 << (width - 1).bit_length() if width <= line else -(-width // line) * line


def empty_table(shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """A tensor whose rows are quick to gather: aligned, and on NumPy's memory, which comes in huge pages."""
    padded = *shape[:-1], stride_for(shape[-1], dtype)
    size = math.prod(padded) * dtype.itemsize
    raw = np.empty(size + 64, np.uint8)
    return torch.from_numpy(raw[-raw.ctypes.data % 64 :][:size]).view(dtype).view(padded)[..., : shape[-1]]


def rows_of(tensor: Tensor) -> tuple[np.ndarray, int]:
    """The reals of a (B, n, r) tensor, and the step from row to row. Evenly spaced rows are not copied."""
    (problems, n, width), step = tensor.shape, tensor.stride(1)
    tensor = tensor.detach().resolve_conj()
    if tensor.stride(2) != 1 or step < width or (problems > 1 and tensor.stride(0) != n * step):
        tensor, step = tensor.contiguous(), width
    array = tensor.as_strided(((problems * n - 1) * step + width,), (1,)).numpy()
    return array.view(array.real.dtype), step * (2 if tensor.is_complex() else 1)


def table_of(tensor: Tensor) -> tuple[np.ndarray, int]:
    """`rows_of` the tensor in the layout of `empty_table`, to which it is copied unless a kernel wrote it."""
    step = stride_for(tensor.shape[2], tensor.dtype)
    aligned = tensor.stride() == (tensor.shape[1] * step, step, 1) and tensor.data_ptr() % 64 == 0
    if not aligned or tensor.untyped_storage().resizable():  # NumPy's memory is not resizable
        tensor = empty_table(tensor.shape, tensor.dtype).copy_(tensor.detach())
    return rows_of(tensor)
