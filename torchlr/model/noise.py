"""Noise models, each as a whitening map W with W^H W = C^-1 that acts on (B, k, m) tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlr.core.checks import as_tensor, broadcast, check_finite
from torchlr.core.status import warn
from torchlr.linalg.batches import flatten
from torchlr.linalg.entries import Entries, is_sparse, stored_entries
from torchlr.linalg.factors import double
from torchlr.operators.base import Operator
from torchlr.operators.convert import as_operator
from torchlr.operators.linear_operator import LinearOperator
from torchlr.operators.observations import Observed
from torchlr.operators.opaque import is_foreign
from torchlr.operators.whitened import Diagonal, Whitener

_LARGEST_DENSE = 1000  # a sparse covariance up to this size is factorised densely, on its device


class _Triangular:
    """The inverse of the covariance's Cholesky factor, (1 or B, m, m)."""

    def __init__(self, root: Tensor) -> None:
        self.root = root

    def _solve(self, matrix: Tensor, v: Tensor, upper: bool) -> Tensor:
        columns = v.reshape(len(matrix), -1, v.shape[-1]).mT
        return torch.linalg.solve_triangular(matrix, columns, upper=upper).mT.reshape(v.shape)

    def forward(self, v: Tensor) -> Tensor:
        return self._solve(self.root, v, False)

    def adjoint(self, v: Tensor) -> Tensor:
        return self._solve(self.root.mH, v, True)

    def select(self, index: Tensor) -> Whitener:
        return _Triangular(self.root[index]) if len(self.root) > 1 else self


class _Operator:
    """A whitening operator on single columns, shared by the batch."""

    def __init__(self, operator: Operator) -> None:
        self.operator = operator

    def forward(self, v: Tensor) -> Tensor:
        columns = v.flatten(0, 1)[..., None]
        return self.operator.apply(columns, torch.ones_like(columns[:, :1])).reshape(v.shape)

    def adjoint(self, v: Tensor) -> Tensor:
        rows = v.flatten(0, 1)
        return self.operator.back_project(rows)(0, torch.ones_like(rows[:, :1, None])).reshape(v.shape)

    def select(self, index: Tensor) -> Whitener:
        return self


def covariance_or_whitener(covariance: Any, whitener: Any) -> Any:
    """The two arguments as one: a matrix is a covariance, and an operator is a whitener."""
    if whitener is None:
        if isinstance(covariance, LinearOperator) or is_foreign(covariance):
            warn(
                "covariance is an operator, so it is taken for a whitener W with W^H W = C^-1, not for C. If it is "
                "one, pass it as whitener=; if it is C, pass it as a dense or sparse matrix, or as variance=."
            )
        return covariance
    if covariance is not None:
        raise ValueError("covariance and whitener both describe the noise; pass only one")
    if isinstance(whitener, LinearOperator) or is_foreign(whitener):
        return whitener
    matrix = whitener if is_sparse(whitener) else as_tensor(whitener, "whitener")
    if len(matrix.shape) != 2:
        raise ValueError(f"whitener must be an operator or one (m, m) matrix, but has shape {tuple(matrix.shape)}")
    return as_operator(matrix, (matrix.shape[1], 1), "C")


def noise_shape(variance: Any, covariance: Any) -> tuple[int, ...]:
    """The batch dimensions that the noise model brings."""
    if variance is not None:
        return tuple(as_tensor(variance, "variance").shape[:-1])
    return () if isinstance(covariance, LinearOperator) else tuple(getattr(covariance, "shape", ())[:-2])


def as_whitener(
    variance: Any, covariance: Any, batch: tuple[int, ...], m: int, dtype: torch.dtype, device: torch.device
) -> Whitener | None:
    """The arguments `variance` and `covariance`, checked, for measurements of shape (*batch, m)."""
    if variance is not None and covariance is not None:
        raise ValueError("variance and covariance (or whitener) both describe the noise; pass only one")
    if variance is not None:
        return _diagonal(as_tensor(variance, "variance"), "variance", batch, m, dtype, device)
    if covariance is None:
        return None
    if is_sparse(covariance):
        entries = stored_entries(covariance, "covariance")
        _check_square(entries.shape, m)
        check_finite(entries.values, "covariance")
        if entries.owner is None and bool((entries.rows == entries.cols).all()):
            diagonal = entries.values.new_zeros(m).index_add(0, entries.rows, entries.values)
            return _diagonal(diagonal.real, "the diagonal of a positive definite covariance", batch, m, dtype, device)
        if m > _LARGEST_DENSE and entries.owner is None:
            covariance = _sparse_whitening(entries)
        else:
            covariance = covariance.to_dense() if isinstance(covariance, Tensor) else covariance.toarray()
    if isinstance(covariance, LinearOperator) or is_foreign(covariance):
        if is_foreign(covariance):
            _check_square(covariance.shape, m)
        operator = as_operator(covariance, (m, 1), "C").prepared((), dtype, device)
        _check_square((operator.m, m), m)
        return _Operator(operator)
    return _Triangular(flatten(_root(as_tensor(covariance, "covariance"), m, dtype).to(device, dtype), batch, 2))


def _diagonal(
    variance: Tensor, name: str, batch: tuple[int, ...], m: int, dtype: torch.dtype, device: torch.device
) -> Diagonal:
    if broadcast(f"{name} and y", variance.shape, (*batch, m)) != (*batch, m):
        raise ValueError(f"{name} has shape {tuple(variance.shape)}, which does not broadcast to {(*batch, m)}")
    check_finite(variance, name)
    if variance.is_complex() or not bool((variance > 0).all()):
        raise ValueError(f"{name} must be real and positive; for noiseless data leave it out")
    return Diagonal(flatten(torch.atleast_1d(double(variance).rsqrt()).to(device, dtype.to_real()), batch, 1))


def _check_square(shape: tuple[int, ...], m: int) -> None:
    if tuple(shape[-2:]) != (m, m):
        raise ValueError(f"covariance must have shape ({m}, {m}), a row for each measurement, but has {tuple(shape)}")


_NOT_SYMMETRIC = "covariance must be symmetric (Hermitian) and positive definite, but is not symmetric"
_NOT_DEFINITE = "covariance is not positive definite; add a small multiple of the identity if it is singular"


def _root(covariance: Tensor, m: int, dtype: torch.dtype) -> Tensor:
    _check_square(covariance.shape, m)
    check_finite(covariance, "covariance")
    if covariance.is_complex() and not dtype.is_complex:
        raise TypeError("covariance is complex, but the measurements are real")
    covariance = double(covariance)
    if (covariance - covariance.mH).abs().max() > 1e-4 * covariance.abs().max():
        raise ValueError(_NOT_SYMMETRIC)
    root, failed = torch.linalg.cholesky_ex((covariance + covariance.mH) / 2)
    if failed.any():
        raise ValueError(_NOT_DEFINITE)
    return root


def _sparse_whitening(entries: Entries) -> Any:
    """W = D^-1/2 L^-1 P from the sparse factorisation P C P^T = L D L^H, as a SciPy operator."""
    from scipy import sparse
    from scipy.sparse import linalg

    if entries.values.requires_grad and torch.is_grad_enabled():
        raise ValueError(f"a sparse covariance of more than {_LARGEST_DENSE} rows has no gradient; pass it dense")
    rows, cols, values = (part.detach().cpu().numpy() for part in (entries.rows, entries.cols, double(entries.values)))
    matrix = sparse.csc_array(sparse.coo_array((values, (rows, cols)), shape=entries.shape))
    if abs(matrix - matrix.conj().T).max() > 1e-4 * abs(matrix).max():
        raise ValueError(_NOT_SYMMETRIC)
    try:
        lu = linalg.splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        raise ValueError(_NOT_DEFINITE) from None
    pivots = lu.U.diagonal().real
    if not (pivots > 0).all() or (lu.perm_r != lu.perm_c).any():
        raise ValueError(_NOT_DEFINITE)
    # With R = D^1/2 L^H P, the covariance is R^H R, so W = R^-H = R C^-1.
    root = sparse.csr_array((sparse.diags_array(1 / np.sqrt(pivots)) @ lu.U)[:, lu.perm_c])
    back = root.conj().T
    return linalg.LinearOperator(
        matrix.shape, lambda v: root @ lu.solve(v), lambda v: lu.solve(back @ v), dtype=matrix.dtype
    )


def whitener_of(seen: Observed, covariance: Any) -> Whitener | None:
    if covariance is not None and seen.weights is not None:
        raise ValueError("covariance needs the same number of observations in every problem; use variance instead")
    values = seen.values
    return as_whitener(seen.variance, covariance, seen.batch, values.shape[-1], values.dtype, values.device)
