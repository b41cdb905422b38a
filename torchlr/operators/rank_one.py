"""Rank-one measurements."""

from typing import Any, ClassVar

from torch import Tensor

from torchlr.core.checks import as_tensor, check_finite
from torchlr.linalg.factors import Factors, Implicit, power
from torchlr.operators.base import LinearMap, Operator, ParameterMap
from torchlr.structures.base import Linear


class RankOne(Operator):
    """y_k = a_k^H X b_k, for the rows a_k of `a` (..., m, n1) and b_k of `b` (..., m, n2). `b` defaults to `a`."""

    tensors: ClassVar = {"a": 2, "b": 2}

    def __init__(self, a: Any, b: Any = None) -> None:
        self.a = as_tensor(a, "a")
        self.b = self.a if b is None else as_tensor(b, "b")
        if min(self.a.ndim, self.b.ndim) < 2 or self.a.shape[-2] != self.b.shape[-2]:
            raise ValueError(
                f"a and b must have shapes (..., m, n1) and (..., m, n2), but have shapes {tuple(self.a.shape)} "
                f"and {tuple(self.b.shape)}"
            )
        check_finite(self.a, "a")
        check_finite(self.b, "b")
        self.shape, self.m = (self.a.shape[-1], self.b.shape[-1]), self.a.shape[-2]

    def _vectors(self, side: int) -> Tensor:
        return self.b if side else self.a.conj()

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        vectors, image = self._vectors(side), self._vectors(1 - side) @ fixed
        return LinearMap(
            lambda x: ((vectors @ x) * image).sum(-1), lambda v: vectors.mH @ (v[..., None] * image.conj())
        )

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return self.half(0, right).forward(left)

    def back_project(self, v: Tensor) -> Implicit:
        return lambda side, other: self.half(side, other).adjoint(v)

    def restrict(self, structure: Linear) -> ParameterMap:
        size = max(len(self.a), len(self.b))
        left, right = (part.expand(size, -1, -1).flatten(0, 1)[..., None] for part in (self.a, self.b.conj()))
        return ParameterMap.of_matrix(structure.sums((left, right)).conj().unflatten(0, (size, self.m)))

    def weight_sums(self, like: Tensor) -> Factors:
        a, b = power(self.a), power(self.b)
        return (a * b.sum(-1, keepdim=True)).sum(-2), (b * a.sum(-1, keepdim=True)).sum(-2)
