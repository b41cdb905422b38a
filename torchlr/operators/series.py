"""The operator that reads a series."""

from typing import ClassVar

from torch import Tensor

from torchlr.linalg.factors import Factors, Implicit
from torchlr.operators.base import ParameterMap
from torchlr.operators.sampling import Reader
from torchlr.structures import Hankel, Linear


class Series(Reader):
    """y_k = h[positions[k]], where h holds the means of X's anti-diagonals. `hankel` is prepared."""

    indices: ClassVar = ("positions",)

    def __init__(self, positions: Tensor, hankel: Hankel) -> None:
        self.positions, self.hankel = positions, hankel
        self.shape, self.m = hankel.shape, positions.shape[-1]

    def restrict(self, structure: Linear) -> ParameterMap:
        return ParameterMap.of_samples(self.positions, self.weights, structure.size)

    def apply(self, left: Tensor, right: Tensor) -> Tensor:
        return self.restrict(self.hankel).forward(self.hankel.parameters((left, right))[:, None])[:, 0]

    def back_project(self, v: Tensor) -> Implicit:
        return self.hankel.matrix(self.hankel.normalise(self.restrict(self.hankel).adjoint(v[:, None])[:, 0]))

    def conditioning(self) -> Tensor:
        # A sample stands for its whole anti-diagonal.
        return self.hankel.lengths[self.positions].sqrt()

    def weight_sums(self, like: Tensor) -> Factors:
        # That of sampling entries with the same total weight, which acts alike on Hankel matrices, spread evenly.
        total = self.weigh(like.real.new_ones(1, self.m)).square().sum(-1, keepdim=True)
        return (total / self.shape[0]).expand(-1, self.shape[0]), (total / self.shape[1]).expand(-1, self.shape[1])
