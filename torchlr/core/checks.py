"""Conversions and checks of arguments, with errors that name the argument, the cause and the cure."""

import math
import numbers
import warnings
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: Any, name: str) -> Tensor:
    """A dense tensor that shares the value's memory where it can. Masked entries become NaN."""
    if torch.compiler.is_compiling():  # it takes no sparse tensor, and follows an array as a tensor
        return value.resolve_conj() if isinstance(value, Tensor) else torch.from_numpy(np.asarray(value))
    if isinstance(value, Tensor):
        if value.layout != torch.strided:
            raise TypeError(f"{name} must be dense, but has layout {value.layout}; call .to_dense() on it")
        return value.resolve_conj()
    try:
        array = np.asarray(_without_masks(value))
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold numbers, but is a {type(value).__name__} of dtype {array.dtype}")
    if array.dtype.kind == "u" and array.itemsize > 1:
        array = array.astype(np.int64)
    if not array.dtype.isnative or any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.astype(array.dtype.newbyteorder("="), order="C")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # it is only read
        return torch.from_numpy(array)


def _without_masks(value: Any) -> Any:
    """The value with NaN for its masked elements, at any depth of lists. `np.asarray` would uncover them."""
    if isinstance(value, list | tuple):
        nested = any(issubclass(kind, list | tuple | np.ma.MaskedArray) for kind in set(map(type, value)))
        return [_without_masks(part) for part in value] if nested else value
    if np.ma.is_masked(value) and value.dtype.kind in "biufc":
        return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value))
    return value


def working_dtype(*dtypes: torch.dtype | None) -> torch.dtype:
    """The promoted dtype: at least single precision, and double where all are integers."""
    inexact = [dtype for dtype in dtypes if dtype is not None and (dtype.is_floating_point or dtype.is_complex)]
    return reduce(torch.promote_types, inexact, torch.float32) if inexact else torch.float64


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_real()`, which the compiler cannot follow."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def check_finite(tensor: Tensor, name: str, cure: str = "") -> None:
    """Refuse NaN and infinity."""
    tensor = tensor.detach()
    if tensor.sum().isfinite():  # one pass and no mask; a sum that merely overflowed is cleared below
        return
    bad = (~tensor.isfinite()).nonzero()
    if len(bad):
        where = tuple(bad[0].tolist())
        raise ValueError(
            f"{name} must be finite, but holds {len(bad)} NaN or inf values, the first at {where}"
            + (f"; {cure}" if cure else "")
        )


def as_index(value: Any, name: str, size: int) -> Tensor:
    """Integer indices in [0, size)."""
    index = as_tensor(value, name)
    if index.numel() == 0:
        return index.long()
    if index.is_floating_point() or index.is_complex() or index.dtype == torch.bool:
        raise TypeError(f"{name} must hold integer indices, but has dtype {index.dtype}; cast it with .long()")
    low, high = map(int, index.aminmax())
    if low < 0 or high >= size:
        raise ValueError(
            f"{name} holds the index {low if low < 0 else high}, out of range for a dimension of size {size}; "
            f"indices run from 0 to {size - 1}"
        )
    return index if index.dtype == torch.int32 else index.long()


def as_count(value: Any, name: str, least: int = 1) -> int:
    """An integer of at least `least`."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, but is {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but is {value}")
    return int(value)


def as_number(value: Any, name: str, *, positive: bool = False) -> float:
    """A finite number that is not negative."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, but is {value!r}")
    number = float(value)
    if not 0 <= number < math.inf or (positive and number == 0):
        raise ValueError(f"{name} must be finite and {'positive' if positive else 'not negative'}, but is {value}")
    return number


def as_shape(value: Any) -> tuple[int, int]:
    """The pair (n1, n2)."""
    if not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"shape must be the pair (n1, n2), but is {value!r}")
    return as_count(value[0], "shape[0]"), as_count(value[1], "shape[1]")


def check_choice(value: Any, name: str, choices: tuple[str, ...]) -> None:
    """Refuse a string that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, but is {value!r}")


def broadcast(what: str, *shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The common shape of `shapes`."""
    common = [1] * max([0, *map(len, shapes)])  # by hand, since the compiler cannot follow NumPy's function
    for shape in shapes:
        for axis, size in enumerate(shape, len(common) - len(shape)):
            if size != 1 and common[axis] != 1 and size != common[axis]:
                listed = " and ".join(str(tuple(shape)) for shape in shapes)
                raise ValueError(f"the shapes of {what} do not match: {listed} cannot be broadcast together")
            common[axis] = common[axis] if size == 1 else size
    return tuple(common)
