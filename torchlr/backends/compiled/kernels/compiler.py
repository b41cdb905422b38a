"""How every kernel is compiled. Kernels allocate nothing, so they need no reference counting."""

import contextlib
from collections.abc import Callable
from typing import Any

import numba

from torchlr.backends.compiled.kernels.cache import KernelCache

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def compiled(function: Callable[..., Any]) -> Any:
    """The function, compiled on first use to run without the GIL, and cached on disk where that is possible."""
    kernel = numba.njit(nogil=True, **_OPTIONS)(function)
    with contextlib.suppress(Exception):  # no folder can be written: compile in each process
        kernel._cache = KernelCache(function)
    return kernel


def inlined(function: Callable[..., Any]) -> Any:
    """A part of a kernel, which Python cannot call. Constant arguments are folded by LLVM, not compiled one by one."""
    options: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True, **_OPTIONS}
    part: Any = numba.njit(**options)(function)
    resolve = part.get_call_template
    part.get_call_template = lambda types, keywords: resolve(tuple(map(numba.types.unliteral, types)), keywords)
    return part
