"""What the Triton kernels share: their decorator, and picking from tiles, which have no indexing."""

import inspect
from collections.abc import Callable
from typing import Any

import triton
import triton.language as tl


def kernel(function: Callable[..., None]) -> Any:
    """`triton.jit`, with no further binaries for arguments that happen to be 1 or aligned.

    So the binary that the self-check has passed, and that is compiled ahead of time, is the one that runs.
    """
    parameters = inspect.signature(function).parameters
    variable = [name for name, parameter in parameters.items() if parameter.annotation is not tl.constexpr]
    return triton.jit(function, do_not_specialize=variable)


@triton.jit
def column(matrix: tl.tensor, k: tl.tensor, lanes: tl.tensor) -> tl.tensor:
    """matrix[:, k], where `lanes` numbers the columns."""
    return tl.sum(tl.where(lanes[None, :] == k, matrix, 0.0), 1)


@triton.jit
def element(vector: tl.tensor, k: tl.tensor, lanes: tl.tensor) -> tl.tensor:
    """vector[k]."""
    return tl.sum(tl.where(lanes == k, vector, 0.0), 0)
