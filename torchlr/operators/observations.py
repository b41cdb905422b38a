"""Matrices and series with holes, as lists of observed values."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlr.core.checks import as_tensor, broadcast, check_finite, working_dtype
from torchlr.linalg.batches import flatten, pad_by_problem
from torchlr.linalg.entries import Entries, is_sparse, stored_entries
from torchlr.operators.compressed import compressed_entries
from torchlr.operators.masked import Masked, every_cell, suits_table
from torchlr.operators.sampling import Sampling


class _NothingObserved(ValueError):
    def __init__(self, name: str, shape: tuple[int, ...]) -> None:
        super().__init__(f"nothing is observed: {name} of shape {shape} has no entry that is not missing")
        self.shape = shape


@dataclass(frozen=True)
class Observed:
    """Each problem's observations, padded to one length m.

    Attributes:
        index: (1 or B, m) positions, one tensor for each dimension of a problem.
        values: (B, m), zero in the padding.
        weights: (B, m), zero in the padding and one elsewhere; None without padding.
        variance: the argument of that name, now broadcasting against (*batch, m).
        is_table: whether every cell is listed, in row-major order, with the holes as padding.
        compressed: the operator of a CSR or CSC matrix that is used in place; `index` is then empty.
    """

    batch: tuple[int, ...]
    shape: tuple[int, ...]
    index: tuple[Tensor, ...]
    values: Tensor
    weights: Tensor | None
    variance: Any
    is_table: bool = False
    compressed: Sampling | None = None

    def sampling(self) -> Sampling:
        """The prepared operator of a matrix's observations."""
        if self.compressed is not None:
            return self.compressed
        rows, cols = self.index
        kind = Masked if self.is_table else Sampling
        return kind.of_checked(rows, cols, (self.shape[0], self.shape[1])).replace(weights=self.weights)


def observed_matrix(
    M: Any, mask: Any, variance: Any, name: str = "M", *, keep_layout: bool = False, may_be_empty: bool = False
) -> Observed:
    """The entries that a sparse M stores, or those of a dense one that `mask` keeps (by default, all but NaN).

    With `keep_layout`, a well-filled matrix stays a table, and a CSR or CSC matrix is not copied.
    """
    try:
        return _observed_matrix(M, mask, variance, name, keep_layout)
    except _NothingObserved as error:
        if not may_be_empty:
            raise
        *batch, n1, n2 = error.shape
    padding, index = torch.zeros(math.prod(batch), 1, device="cpu"), torch.zeros(1, 1, dtype=torch.int64, device="cpu")
    return Observed(tuple(batch), (n1, n2), index=(index, index), values=padding, weights=padding, variance=None)


def _observed_matrix(M: Any, mask: Any, variance: Any, name: str, keep_layout: bool) -> Observed:
    if not is_sparse(M):
        return observed_dense(as_tensor(M, name), mask, variance, name, dims=2, keep_dense=keep_layout)
    if mask is not None:
        raise ValueError(f"mask is for a dense {name}; a sparse one is observed exactly where it stores an entry")
    stored, cure = f"the stored values of {name}", "leave missing entries out of a sparse matrix"
    if keep_layout and variance is None and (found := compressed_entries(M, name)) is not None:
        operator, values = found
        check_finite(values, stored, cure)
        values = values.to(working_dtype(values.dtype))[None]
        return Observed(
            batch=(), shape=operator.shape, index=(), values=values, weights=None, variance=None, compressed=operator
        )
    entries = stored_entries(M, name)
    check_finite(entries.values, stored, cure)
    extra = None
    if is_sparse(variance):
        extra = _matched(stored_entries(variance, "variance"), entries, name)
    elif variance is not None:
        variance = as_tensor(variance, "variance")
        if variance.shape == entries.values.shape:
            extra = variance.to(entries.values.device)
        elif variance.ndim:
            extra = _at(variance, entries.shape, 2, entries.owner, (entries.rows, entries.cols))
    return _listed(entries.shape, 2, entries.owner, (entries.rows, entries.cols), entries.values, variance, extra, name)


def observed_dense(data: Tensor, mask: Any, variance: Any, name: str, dims: int, keep_dense: bool = False) -> Observed:
    """The observed elements of `data`, whose last `dims` dimensions make one problem.

    With `keep_dense`, well-filled matrices stay tables.
    """
    if data.ndim < dims:
        raise ValueError(f"{name} must have at least {dims} dimensions, but has shape {tuple(data.shape)}")
    if mask is None:
        seen = ~data.isnan()
    else:
        seen = as_tensor(mask, "mask").to(data.device)
        if seen.dtype != torch.bool and not bool(((seen == 0) | (seen == 1)).all()):
            raise ValueError("mask must hold only true (observed) and false; pass weights as variance=1 / weights")
        shape = broadcast(f"{name} and mask", data.shape, seen.shape)
        if shape[-dims:] != data.shape[-dims:]:
            raise ValueError(f"mask has shape {tuple(seen.shape)}, which does not match {name}'s {tuple(data.shape)}")
        data, seen = data.expand(shape), seen.bool().expand(shape)
    own, problems = data.shape[-dims:], math.prod(data.shape[:-dims])
    count = int(seen.count_nonzero()) if keep_dense and not is_sparse(variance) else 0
    is_table = count > 0 and suits_table(own, count / problems)
    values = torch.where(seen, data, 0) if is_table else data[seen]
    if not values.detach().sum().isfinite():
        cure = "mark missing values with NaN" if mask is None else "set mask to false there"
        check_finite(torch.where(seen, data, 0), f"the observed values of {name}", cure)
    if is_table:
        return _table(values.to(working_dtype(data.dtype)), seen, variance)
    owner, *index = seen.reshape(problems, *own).nonzero(as_tuple=True)
    extra = None
    if is_sparse(variance) and dims == 2:
        entries = Entries(shape=tuple(data.shape), owner=owner, rows=index[0], cols=index[1], values=values)
        extra = _matched(stored_entries(variance, "variance"), entries, name)
    elif variance is not None and (variance := as_tensor(variance, "variance")).ndim:
        extra = _at(variance, data.shape, dims, owner, tuple(index))
    return _listed(tuple(data.shape), dims, owner, tuple(index), values, variance, extra, name)


def _table(values: Tensor, seen: Tensor, variance: Any) -> Observed:
    """Matrices `values` that are zero where they are not `seen`."""
    batch, shape = tuple(values.shape[:-2]), tuple(values.shape[-2:])
    if variance is not None and (variance := as_tensor(variance, "variance")).ndim:
        _check_broadcasts(variance, tuple(values.shape))
        variance = torch.where(seen, variance.to(seen.device), 0)
        variance = torch.where(seen, variance, variance.detach().real.max()).flatten(-2)  # any will do in the holes
    return Observed(
        batch=batch,
        shape=shape,
        index=every_cell(shape, values.device),
        values=values.reshape(math.prod(batch), -1),
        weights=seen.reshape(math.prod(batch), -1).to(values.real.dtype),
        variance=variance,
        is_table=True,
    )


def _check_broadcasts(variance: Tensor, shape: tuple[int, ...]) -> None:
    if broadcast("variance and the data", variance.shape, shape) != shape:
        raise ValueError(f"variance has shape {tuple(variance.shape)}, which does not broadcast to {shape}")


def _matched(variance: Entries, data: Entries, name: str) -> Tensor:
    """The variance of each entry, found by its index. Repeats of an index take theirs in order, or share one."""
    if variance.shape not in (data.shape, data.shape[-2:]):
        raise ValueError(f"variance is sparse with shape {variance.shape}, but {name} has shape {data.shape}")
    batched, device = variance.owner is not None, data.values.device

    def keys(entries: Entries) -> Tensor:
        owner = entries.owner if batched and entries.owner is not None else 0
        return ((owner * data.shape[-2] + entries.rows.long()) * data.shape[-1] + entries.cols).to(device)

    (have, source), (wanted, target) = keys(variance).sort(stable=True), keys(data).sort(stable=True)
    first = torch.searchsorted(have, wanted)
    offered = torch.searchsorted(have, wanted, right=True) - first
    earliest = torch.searchsorted(wanted, wanted)
    needed = torch.searchsorted(wanted, wanted, right=True) - earliest
    if len(unmatched := target[(offered != needed) & (offered != 1)]):
        place = int(data.rows[unmatched[0]]), int(data.cols[unmatched[0]])
        raise ValueError(
            f"a sparse variance must store one value for each observed entry of {name}, but does not for "
            f"{len(unmatched)} of them, the first at {place}"
        )
    repeat = (torch.arange(len(wanted), device=device) - earliest) * (offered > 1)
    return variance.values.to(device)[source[first + repeat][target.argsort()]]


def _at(variance: Tensor, shape: tuple[int, ...], dims: int, owner: Tensor | None, index: tuple[Tensor, ...]) -> Tensor:
    """The variance of each observation, from a tensor that broadcasts against the data."""
    _check_broadcasts(variance, tuple(shape))
    variance = variance.to(index[0].device)[(None,) * (len(shape) - variance.ndim)]
    variance = flatten(variance, tuple(shape[:-dims]), dims)
    places = (torch.zeros_like(index[0]) if owner is None else owner, *index)
    return variance[tuple(place % size for place, size in zip(places, variance.shape, strict=True))]


def _listed(
    shape: tuple[int, ...],
    dims: int,
    owner: Tensor | None,
    index: tuple[Tensor, ...],
    values: Tensor,
    variance: Any,
    each_variance: Tensor | None,
    name: str,
) -> Observed:
    if len(values) == 0:
        raise _NothingObserved(name, shape)
    batch, values = shape[:-dims], values.to(working_dtype(values.dtype))
    columns = (*index, values) if each_variance is None else (*index, values, each_variance)
    present = None
    if owner is None or math.prod(batch) == 1:
        columns = tuple(column[None] for column in columns)
    else:
        present, *padded = pad_by_problem(owner, math.prod(batch), *columns)
        columns, present = tuple(padded), None if present.all() else present
    if each_variance is not None:
        variance = columns[-1]
        if present is not None:  # any positive value will do in the padding
            variance = torch.where(present, variance, each_variance.detach().real.max())
        variance = variance.reshape(*batch, -1)
    weights = None if present is None else present.to(values.real.dtype)
    return Observed(batch, shape[-dims:], columns[:dims], columns[dims], weights, variance)
