"""A linear structure given by the user's basis."""

import copy
from typing import Any

import torch
from torch import Tensor

from torchlr.core.checks import as_tensor, check_finite
from torchlr.core.memory import check_memory
from torchlr.linalg.entries import Pattern, is_sparse, sample, stored_entries, unsorted_products
from torchlr.linalg.factors import Factors, Implicit, diagonal, double
from torchlr.structures.base import Linear


class LinearStructure(Linear):
    """The span of `basis`, a dense or sparse (p, n1, n2) tensor of independent matrices.

    Their p x p Gram matrix is factorised once.
    """

    name = "linear"
    _sorts = True

    def __init__(self, basis: Any) -> None:
        if not is_sparse(basis):
            basis = as_tensor(basis, "basis").detach().to_sparse()
        if len(basis.shape) != 3:
            raise ValueError(f"basis must have shape (p, n1, n2), but has shape {tuple(basis.shape)}")
        entries = stored_entries(basis, "basis")
        check_finite(entries.values, "basis")
        assert entries.owner is not None
        self.size, self.shape = entries.shape[0], (entries.shape[1], entries.shape[2])
        self._owner, self._values = entries.owner, double(entries.values.detach())
        self._rows, self._cols = entries.rows.long(), entries.cols.long()
        self._root = self._factorise()
        self._patterns: dict[tuple[int, int], Pattern] = {}

    def _factorise(self) -> Tensor:
        """The Cholesky factor of S^H S."""
        from scipy.sparse import csr_array

        values = self._values
        check_memory((self.size, self.size), values.dtype, values.device, "the basis's Gram matrix", "use fewer")
        place = (self._rows * self.shape[1] + self._cols).unique(return_inverse=True)[1]
        parts = values.cpu().numpy(), (self._owner.cpu().numpy(), place.cpu().numpy())
        matrix = csr_array(parts, shape=(self.size, len(place)))
        gram = torch.from_numpy((matrix.conj() @ matrix.T).toarray())
        root, failed = torch.linalg.cholesky_ex(gram)
        if failed or (diagonal(root).square() <= 1e-12 * diagonal(gram)).any():
            raise ValueError("the matrices of basis are linearly dependent; drop the redundant ones")
        return root

    def prepared(self, shape: tuple[int, int], dtype: torch.dtype, device: torch.device) -> "LinearStructure":
        if shape != self.shape:
            raise ValueError(f"the structure's basis has matrices of shape {self.shape}, but X has shape {shape}")
        if self._values.is_complex() and not dtype.is_complex:
            raise TypeError("the structure's basis is complex, but X is real; pass complex measurements")
        ready = copy.copy(self)
        ready._owner, ready._rows, ready._cols = (part.to(device) for part in (self._owner, self._rows, self._cols))
        ready._values, ready._root = self._values.to(device, dtype), self._root.to(device, dtype)
        ready._patterns = {}
        return ready

    def traced(self) -> "LinearStructure":
        other = copy.copy(self)
        other._sorts = False
        return other

    def _collect(self, entries: Tensor) -> Tensor:
        sums = entries.new_zeros(*entries.shape[:-1], self.size)
        return sums.index_add(-1, self._owner, entries * self._values.conj())

    def sums(self, factors: Factors) -> Tensor:
        return self._collect(sample(*factors, self._rows[None], self._cols[None]))

    def dense_sums(self, matrices: Tensor) -> Tensor:
        return self._collect(matrices[..., self._rows, self._cols])

    def normalise(self, sums: Tensor) -> Tensor:
        # Two triangular solves, since cholesky_solve waits for the device.
        half = torch.linalg.solve_triangular(self._root, sums.reshape(-1, self.size).mT, upper=False)
        return torch.linalg.solve_triangular(self._root.mH, half, upper=True).mT.reshape(sums.shape)

    def matrix(self, parameters: Tensor) -> Implicit:
        values = parameters[:, self._owner] * self._values
        if not self._sorts:
            return unsorted_products(self._rows[None], self._cols[None], values, self.shape)
        return lambda side, other: self._pattern(side, len(values)).times(values, other.conj())

    def _pattern(self, side: int, problems: int) -> Pattern:
        if (side, problems) not in self._patterns:  # sorting waits for the device
            index = self._rows.expand(problems, -1), self._cols.expand(problems, -1)
            shape = self.shape[side], self.shape[1 - side]
            self._patterns[side, problems] = Pattern(index[side], index[1 - side], shape)
        return self._patterns[side, problems]
