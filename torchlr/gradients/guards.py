"""Keeping autocast, the compiler and derivatives that would be wrong away from a solve."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def refuse_forward_mode(*tensors: Tensor | None) -> None:
    """Tangents pass through `no_grad`, and would come out as those of no particular function."""
    if any(tensor is not None and forward_ad.unpack_dual(tensor).tangent is not None for tensor in tensors):
        raise NotImplementedError("a torchlr fit has no forward-mode derivative; use backward()")


def refuse_second_order() -> None:
    """Call this in a backward pass whose own graph would be incomplete."""
    if torch.is_grad_enabled():
        raise NotImplementedError(
            "a torchlr fit has first derivatives only; differentiate it without create_graph=True"
        )


class _Guarded(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, check: Callable[[Tensor], None], tensor: Tensor, source: Tensor) -> Tensor:
        ctx.check = check
        return tensor.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, None]:
        ctx.check(grad)
        return None, grad, None


def guarded(tensor: Tensor, check: Callable[[Tensor], None]) -> Tensor:
    """The tensor, whose gradient is shown to `check` on its way back."""
    return _Guarded.apply(check, tensor, tensor)


def refused(tensor: Tensor, source: Tensor, message: str) -> Tensor:
    """A tensor that depends on `source` in a way that has no gradient: a backward pass through it is an error."""

    def check(grad: Tensor) -> None:
        raise NotImplementedError(message)

    return _Guarded.apply(check, tensor, source) if source.requires_grad else tensor
