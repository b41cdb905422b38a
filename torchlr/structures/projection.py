"""A structure given by the user's projection."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchlr.core.checks import as_tensor
from torchlr.core.memory import check_memory
from torchlr.linalg.factors import Factors, Implicit, implicit
from torchlr.structures.base import Structure


class Projection(Structure):
    """The set that `project` maps onto, such as the boolean or the k-sparse matrices.

    `project` takes one dense (n1, n2) matrix, in the units of X, and returns the closest member of the set.
    """

    name = kind = "projection"

    def __init__(self, project: Callable[[Tensor], Tensor]) -> None:
        if not callable(project):
            raise TypeError(f"project must be a function of a matrix, but is {project!r}")
        self._function = project

    def prepared(self, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> Structure:
        check_memory(shape, dtype, device, "the matrix that a Projection works on", "use a built-in structure")
        return self

    def project(self, factors: Factors, scale: Tensor) -> Implicit:
        matrices = factors[0] @ factors[1].mT
        return implicit(torch.stack([self._one(X * unit) / unit for X, unit in zip(matrices, scale, strict=True)]))

    def _one(self, matrix: Tensor) -> Tensor:
        projected = as_tensor(self._function(matrix), "what the projection returns")
        if projected.shape != matrix.shape:
            raise ValueError(
                f"the projection returned shape {tuple(projected.shape)} for a matrix of shape {tuple(matrix.shape)}"
            )
        return projected.to(matrix)
