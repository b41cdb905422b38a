"""Keeping autocast and the compiler away from a solve."""

import sys
from collections.abc import Callable
from contextlib import ExitStack
from functools import wraps
from typing import ParamSpec, TypeVar

import torch

P = ParamSpec("P")
T = TypeVar("T")


def eager(function: Callable[P, T]) -> Callable[P, T]:
    """Run `function` in the precision of its data, and outside the graphs of `torch.compile`."""

    def in_full_precision(*args: P.args, **kwargs: P.kwargs) -> T:
        with ExitStack() as stack:
            for device in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps", "xpu")):
                stack.enter_context(torch.autocast(device, enabled=False))
            return function(*args, **kwargs)

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        # The compiler takes seconds to import, and whoever compiles has imported it.
        if "torch._dynamo" in sys.modules:
            return torch.compiler.disable(in_full_precision)(*args, **kwargs)
        return in_full_precision(*args, **kwargs)

    return wrapper
