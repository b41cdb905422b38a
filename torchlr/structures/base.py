"""What the solvers need to know of a structure."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchlr.linalg.factors import Factors, Implicit


class Structure(ABC):
    """A set of matrices that can be projected on. Tensors lead with one batch dimension."""

    name: str
    kind: str
    """Its row in the table of methods, in `api.routing`."""
    counts_exactly = False
    symmetric = False
    """Whether X = L L^H, so that one factor is all there is to fit."""

    @property
    def linear(self) -> "Linear | None":
        """The map from parameters to matrices, where the set is a subspace."""
        return None

    @abstractmethod
    def prepared(self, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> "Structure":
        """A copy for matrices of this shape, dtype and device; an error where they do not fit."""

    @abstractmethod
    def project(self, factors: Factors, scale: Tensor) -> Implicit:
        """The member of the set closest to the factors' product: the paper's P_chi.

        X in the caller's units is `scale` (B,) times that product, which matters to sets that are not cones.
        """

    def degrees_of_freedom(self, shape: tuple[int, int], rank: Tensor, dtype: torch.dtype) -> Tensor:
        """How many scalars of `dtype` fix a member of each rank; an upper bound, unless `counts_exactly`."""
        plain = rank * (sum(shape) - rank)
        return plain if self.linear is None else plain.clamp(max=self.linear.size)

    def traced(self) -> "Structure":
        """The prepared structure in a form whose products read no value."""
        return self

    def finish(self, factors: Factors) -> Factors:
        """The factors to hand to the caller."""
        return factors


class Linear(Structure):
    """The matrices S(h) for parameters h of length `size`."""

    size: int
    kind = "linear"
    is_sequence = False
    """Whether the parameters are the samples of a series."""
    channels = 1
    has_channels = False
    """Whether `signal_shape` leads with the channels, even if there is only one."""

    @property
    def linear(self) -> "Linear":
        return self

    @property
    def signal_shape(self) -> tuple[int, ...]:
        """The shape in which the caller sees the parameters."""
        return (self.size,)

    @abstractmethod
    def sums(self, factors: Factors) -> Tensor:
        """S^H vec(X), of shape (B, size)."""

    @abstractmethod
    def dense_sums(self, matrices: Tensor) -> Tensor:
        """S^H vec(X) for dense (..., n1, n2) matrices."""

    @abstractmethod
    def normalise(self, sums: Tensor) -> Tensor:
        """(S^H S)^-1 sums, along the last dimension."""

    @abstractmethod
    def matrix(self, parameters: Tensor) -> Implicit:
        """S(h)."""

    def positions(self, rows: Tensor, cols: Tensor) -> Tensor | None:
        """Which parameter each entry is, where every entry is just one parameter."""
        return None

    def parameters(self, factors: Factors) -> Tensor:
        """The h whose matrix is closest to the factors' product: the paper's T_chi."""
        return self.normalise(self.sums(factors))

    def project(self, factors: Factors, scale: Tensor) -> Implicit:
        return self.matrix(self.parameters(factors))
