"""Operators followed by a map of their measurements."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torchlr.linalg.factors import Factors, Implicit, gaussian, power
from torchlr.operators.base import LinearMap, Operator, ParameterMap, Wrapper
from torchlr.operators.sampling import Reader
from torchlr.structures.base import Linear


class Whitener(Protocol):
    """W, W^H, and the W of some of the problems."""

    def forward(self, v: Tensor) -> Tensor: ...
    def adjoint(self, v: Tensor) -> Tensor: ...
    def select(self, index: Tensor) -> "Whitener": ...


class Diagonal:
    """Real `weights` of shape (1 or B, 1 or m)."""

    def __init__(self, weights: Tensor) -> None:
        self.weights = weights

    def forward(self, v: Tensor) -> Tensor:
        return v * self.weights[:, None]

    adjoint = forward

    def select(self, index: Tensor) -> Whitener:
        return Diagonal(self.weights[index]) if len(self.weights) > 1 else self


def whiten(operator: Operator, whitener: Whitener) -> Operator:
    """W A, for a prepared operator."""
    if isinstance(operator, Reader) and isinstance(whitener, Diagonal):
        return operator.weighted(whitener.weights)
    return Whitened(operator, whitener)


def on_vectors(function: Callable[[Tensor], Tensor], v: Tensor) -> Tensor:
    """Apply a map of (B, k, m) tensors to a (B, m) one."""
    return function(v[:, None])[:, 0]


class Whitened(Wrapper):
    """W A."""

    def __init__(self, inner: Operator, whitener: Whitener) -> None:
        self.inner, self.whitener, self.shape, self.m = inner, whitener, inner.shape, inner.m

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return on_vectors(self.whitener.forward, self.inner.apply(left, right))

    def back_project(self, v: Tensor) -> Implicit:
        return self.inner.back_project(on_vectors(self.whitener.adjoint, v))

    @property
    def _scale(self) -> Tensor | None:
        """(1 or B, 1, 1), where W is a multiple of the identity."""
        is_uniform = isinstance(self.whitener, Diagonal) and self.whitener.weights.shape[-1] == 1
        return self.whitener.weights[..., None] if is_uniform else None  # type: ignore[attr-defined]

    @property
    def has_normal(self) -> bool:
        return self._scale is not None and self.inner.has_normal

    def normal_product(self, left: Tensor, right: Tensor) -> Implicit:
        if (scale := self._scale) is None:
            return super().normal_product(left, right)
        return self.inner.normal_product(left, right * scale.square())

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        if (scale := self._scale) is not None:
            return self.inner.half(side, fixed * scale)  # once, not in every product
        inner = self.inner.half(side, fixed)
        return LinearMap(
            lambda x: on_vectors(self.whitener.forward, inner.forward(x)),
            lambda v: inner.adjoint(on_vectors(self.whitener.adjoint, v)),
        )

    def restrict(self, structure: Linear) -> ParameterMap:
        inner = self.inner.restrict(structure)
        return ParameterMap(
            lambda h: self.whitener.forward(inner.forward(h)),
            lambda v: inner.adjoint(self.whitener.adjoint(v)),
        )

    def _gain(self, like: Tensor) -> Tensor:
        """(B, 1): the mean eigenvalue of W^H W."""
        probe = gaussian((1, 4, self.m), like, 0).sgn().expand(len(like), -1, -1)
        sums = self.total(power(self.whitener.forward(probe)).sum((1, 2)))
        return (sums / (4 * Operator.count(self, like))).to(sums.dtype)[:, None]

    def weight_matrix(self, like: Tensor) -> Tensor | None:
        matrix = self.inner.weight_matrix(like)
        return None if matrix is None else matrix * self._gain(like)[..., None]

    def weight_sums(self, like: Tensor) -> Factors:
        (rows, cols), gain = self.inner.weight_sums(like), self._gain(like)
        return rows * gain, cols * gain

    def gradient_probe(self, like: Tensor) -> Tensor:
        inner = self.inner.gradient_probe(like)
        return on_vectors(self.whitener.forward, torch.zeros_like(like) + (0 if inner is None else inner))

    def count(self, like: Tensor) -> Tensor:
        if not isinstance(self.whitener, Diagonal):
            return self.inner.count(like)
        return self.inner.count(like) - self.total((self.whitener.weights == 0).sum(-1).double().expand(len(like)))

    def select(self, index: Tensor) -> Operator:
        return Whitened(self.inner.select(index), self.whitener.select(index))


def split_parts(v: Tensor) -> Tensor:
    """Complex measurements as twice as many real ones. Circular noise of variance 1 keeps variance 1."""
    return 2**0.5 * torch.cat([v.real, v.imag], -1)


def _join_parts(v: Tensor) -> Tensor:
    return 2**0.5 * torch.complex(*v.chunk(2, -1))


def _complex(tensor: Tensor) -> Tensor:
    return tensor.to(torch.promote_types(tensor.dtype, torch.complex64))


class RealParts(Wrapper):
    """Complex measurements of a real X, as a real operator."""

    def __init__(self, inner: Operator) -> None:
        self.inner, self.shape, self.m = inner, inner.shape, 2 * inner.m

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return split_parts(self.inner.apply(_complex(left), _complex(right)))

    def back_project(self, v: Tensor) -> Implicit:
        matrix = self.inner.back_project(_join_parts(v))
        return lambda side, other: matrix(side, _complex(other)).real

    @property
    def has_normal(self) -> bool:
        return self.inner.has_normal

    def normal_product(self, left: Tensor, right: Tensor) -> Implicit:
        matrix = self.inner.normal_product(_complex(left), _complex(2 * right))
        return lambda side, other: matrix(side, _complex(other)).real

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        inner = self.inner.half(side, _complex(fixed))
        return LinearMap(
            lambda x: split_parts(inner.forward(_complex(x))), lambda v: inner.adjoint(_join_parts(v)).real
        )

    def weight_sums(self, like: Tensor) -> Factors:
        rows, cols = self.inner.weight_sums(_complex(like[:, :1]).expand(-1, self.inner.m))
        return 2 * rows, 2 * cols

    def count(self, like: Tensor) -> Tensor:
        return 2 * self.inner.count(like)

    def select(self, index: Tensor) -> Operator:
        return RealParts(self.inner.select(index))
