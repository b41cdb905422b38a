"""A sensing matrix held whole."""

from typing import ClassVar

import torch
from torch import Tensor

from torchlr.linalg.factors import Factors, Implicit, implicit
from torchlr.operators.base import LinearMap, Operator, ParameterMap
from torchlr.structures.base import Linear


class Dense(Operator):
    """y_k = sum_ij matrix[k, i, j] X[i, j]. With `transposed`, the matrix is stored as [k, j, i]."""

    tensors: ClassVar = {"matrix": 3}

    def __init__(self, matrix: Tensor, shape: tuple[int, int], transposed: bool) -> None:
        self.shape, self.m, self.transposed = shape, matrix.shape[-2], transposed
        self.matrix = matrix.contiguous().unflatten(-1, shape[::-1] if transposed else shape)

    def _stored(self, matrices: Tensor) -> Tensor:
        return matrices.mT if self.transposed else matrices

    def dense_apply(self, matrix: Tensor) -> Tensor:
        return _times(self._stored(matrix).flatten(1), self.matrix.flatten(2).mT)

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return self.dense_apply(left @ right.mT)

    def back_project(self, v: Tensor) -> Implicit:
        flat = _times(v.conj(), self.matrix.flatten(2)).conj()
        return implicit(self._stored(flat.unflatten(1, self.matrix.shape[2:])))

    def half(self, side: int, fixed: Tensor) -> LinearMap:
        if len(fixed) > len(self.matrix) or fixed.shape[-1] * 2 > fixed.shape[-2]:
            return super().half(side, fixed)  # P would be no smaller than the A that the problems share
        problems, rows_first = len(fixed), side == self.transposed
        if rows_first:  # BLAS is up to twice as fast here with a column-major factor
            design = self.matrix.flatten(1, 2) @ fixed.mT.contiguous().mT
        else:
            design = fixed.mT.contiguous()[:, None] @ self.matrix
        design = design.reshape(problems, self.m, -1)
        transposed, shape = design.mT, (self.shape[side], -1) if rows_first else (-1, self.shape[side])

        def forward(x: Tensor) -> Tensor:
            return torch.bmm((x if rows_first else x.mT).reshape(problems, 1, -1), transposed).squeeze(1)

        def adjoint(v: Tensor) -> Tensor:
            image = torch.bmm(v.conj().unsqueeze(1), design).conj().view(problems, *shape)
            return image if rows_first else image.mT

        return LinearMap(forward, adjoint)

    def gradient_probe(self, like: Tensor) -> Tensor:
        return self.matrix[:, :, 0, 0]

    def restrict(self, structure: Linear) -> ParameterMap:
        return ParameterMap.of_matrix(structure.dense_sums(self._stored(self.matrix).conj()).conj())

    def weight_sums(self, like: Tensor) -> Factors:
        return self.cached("weight sums", self._weight_sums) if self.reusable else self._weight_sums()

    def _weight_sums(self) -> Factors:
        # Strips that fit the cache are added up in place, so that A is read once and never copied.
        size = 2**17 if self.matrix.device.type == "cpu" else 2**26
        strips = self.matrix.split(max(1, size // self.matrix[:, 0].numel()), 1)
        sums = torch.zeros_like(strips[0])
        for strip in strips:
            sums[:, : strip.shape[1]].addcmul_(strip, strip.conj())
        entries = self._stored(sums.real.sum(1))
        return entries.sum(-1), entries.sum(-2)


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    """Each row of `vectors` (B, a) times its matrix (1 or B, a, b)."""
    return vectors @ matrices[0] if len(matrices) == 1 else (vectors[:, None] @ matrices)[:, 0]
