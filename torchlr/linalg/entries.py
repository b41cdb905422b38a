"""The stored entries of sparse matrices, and products with a list of entries."""

import sys
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlr.core.checks import as_index, as_tensor
from torchlr.core.precision import eager
from torchlr.linalg import host
from torchlr.linalg.factors import Implicit

_HOST_CHUNK = 2**20  # elements gathered at a time on the CPU, so that they stay in the cache
_DEVICE_CHUNK = 2**26  # on an accelerator: enough to hide the launches, in 256 MB


class Entries(NamedTuple):
    """Stored entries, with repeats and explicit zeros kept. `owner` is the flat batch index, None without a batch."""

    shape: tuple[int, ...]
    owner: Tensor | None
    rows: Tensor
    cols: Tensor
    values: Tensor


def is_sparse(value: Any) -> bool:
    """Whether this is a torch or SciPy sparse matrix."""
    if isinstance(value, Tensor):
        return value.layout != torch.strided
    scipy = sys.modules.get("scipy.sparse")  # whoever holds one has imported it
    return scipy is not None and scipy.issparse(value)


class _StoredValues(torch.autograd.Function):
    """The values of an uncoalesced COO tensor, which torch hands out only without their graph."""

    @staticmethod
    def forward(matrix: Tensor) -> Tensor:
        return matrix._values().detach()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.indices, ctx.shape = inputs[0]._indices(), inputs[0].shape

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        # A sparse gradient has one value for each position, which torch hands to each repeat of it.
        keys = ctx.indices[0]
        for index, size in zip(ctx.indices[1:], ctx.shape[1:], strict=True):
            keys = keys * size + index
        keys, order = keys.sort()
        _, place, counts = keys.unique_consecutive(return_inverse=True, return_counts=True)
        grad = grad[order]
        means = grad.new_zeros(len(counts)).index_add(0, place, grad) / counts
        if (means[place] - grad).abs().max() > 1e-4 * grad.abs().max():
            warnings.warn(
                "Repeats of an index have different gradients, and a sparse tensor can only give each their mean; "
                "pass the values to recover with a torchlr.Sampling instead.",
                stacklevel=1,
            )
        first = ctx.indices[:, order[counts.cumsum(0) - counts]]
        return torch.sparse_coo_tensor(
            first, means, ctx.shape, device=means.device, is_coalesced=True, check_invariants=False
        )


def stored_entries(matrix: Any, name: str, checked: bool = True) -> Entries:
    """The entries of a sparse matrix of any layout. Having their indices `checked` waits for the device."""
    shape = tuple(matrix.shape)
    if len(shape) < 2:
        raise ValueError(f"{name} must have at least two dimensions, but has shape {shape}")
    if not isinstance(matrix, Tensor):
        coo = matrix.tocoo()
        indices, values = list(getattr(coo, "coords", None) or (coo.row, coo.col)), as_tensor(coo.data, name)
    elif matrix.dense_dim():
        raise TypeError(f"{name} has dense dimensions; make all of them sparse with .to_dense().to_sparse()")
    elif matrix.layout == torch.sparse_coo:
        values = _StoredValues.apply(matrix) if matrix.requires_grad else matrix._values()
        indices = list(matrix._indices())
    elif matrix.layout in (torch.sparse_csr, torch.sparse_csc):
        # A copy, since a view of a compressed tensor cannot be conjugated.
        indices, values = _compressed_indices(matrix, name, checked), matrix.values().flatten().clone()
    else:
        return stored_entries(matrix.to_sparse_coo(), name, checked)
    if checked or not isinstance(matrix, Tensor):
        indices = [as_index(index, name, size) for index, size in zip(indices, shape, strict=True)]
    *leading, rows, cols = indices
    owner = None
    for index, size in zip(leading, shape, strict=False):
        owner = index.long() if owner is None else owner * size + index
    return Entries(shape, owner, rows, cols, values)


def _compressed_indices(matrix: Tensor, name: str, checked: bool) -> list[Tensor]:
    by_row = matrix.layout == torch.sparse_csr
    start = matrix.crow_indices() if by_row else matrix.ccol_indices()
    minor = matrix.col_indices() if by_row else matrix.row_indices()
    counts = start.diff()
    if checked and ((counts < 0).any() or (counts.sum(-1) != minor.shape[-1]).any()):
        raise ValueError(f"the compressed indices of {name} must rise from 0 to the number of stored entries")
    major = torch.repeat_interleave(counts.flatten(), output_size=minor.numel())
    leading: list[Tensor] = []
    if matrix.ndim > 2:
        *leading, major = torch.unravel_index(major, counts.shape)
    return [*leading, major, minor.flatten()] if by_row else [*leading, minor.flatten(), major]


def take_rows(factor: Tensor, index: Tensor) -> Tensor:
    """Rows `index` (1 or B, m) of `factor` (B, n, r), as (B, m, r)."""
    if len(factor) == 1:
        return factor[0].index_select(0, index.flatten()).unflatten(0, index.shape)
    offsets = torch.arange(len(factor), device=index.device)[:, None] * factor.shape[1]
    return factor.flatten(0, 1).index_select(0, (index + offsets).flatten()).unflatten(0, (len(factor), -1))


def chunk_size(like: Tensor, elements: int) -> int:
    """How many items of this many elements to gather at a time, on the device of `like`."""
    return max(1, (_HOST_CHUNK if host.is_host(like) else _DEVICE_CHUNK) // elements)


def sample(left: Tensor, right: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """The entries (rows, cols), each (1 or B, m), of left @ right.mT."""
    size = chunk_size(left, len(left) * left.shape[-1])
    left, right, ones = left.contiguous(), right.contiguous(), left.new_ones(left.shape[-1])
    chunks = zip(rows.split(size, -1), cols.split(size, -1), strict=True)
    return torch.cat([(take_rows(left, i) * take_rows(right, j)) @ ones for i, j in chunks], -1)


def unsorted_products(rows: Tensor, cols: Tensor, values: Tensor, shape: tuple[int, int]) -> Implicit:
    """The matrices with `values` (B, m) at (rows, cols). Unlike a `Pattern` they need no sort, which would wait."""

    def times(side: int, other: Tensor) -> Tensor:
        own, opposite = (cols, rows) if side else (rows, cols)
        terms = values[..., None] * take_rows(other.conj(), opposite)
        sums = terms.new_zeros(terms.shape[0], shape[side], terms.shape[2])
        return sums.scatter_add(1, own.long()[..., None].expand_as(terms), terms)

    return times


def sort_by_row(rows: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The stable order that sorts the flattened entries (B, m) by problem and row, and where each row starts in it."""
    keys, order = (rows + size * torch.arange(len(rows), device=rows.device)[:, None]).flatten().sort(stable=True)
    return order, torch.searchsorted(keys, torch.arange(len(rows) * size + 1, device=rows.device))


class Pattern:
    """The entries (rows, cols), each (B, m), of B matrices, as one block-diagonal CSR matrix.

    Repeats, such as a batch's padding, share one stored value: PyTorch requires distinct, sorted columns in each row,
    and cuSPARSE refuses a matrix with more values than cells.
    """

    def __init__(self, rows: Tensor, cols: Tensor, shape: tuple[int, int]) -> None:
        self.rows, self.cols, self.shape = rows, cols, shape
        self._size = (len(rows) * shape[0], len(rows) * shape[1])
        problems = torch.arange(len(rows), device=rows.device)[:, None]
        cells, place = ((rows + problems * shape[0]) * shape[1] + cols).flatten().unique(return_inverse=True)
        kind = torch.int32 if max(*self._size, len(place)) < 2**31 else torch.int64
        row = cells // shape[1]
        self._place = place
        self._start = torch.searchsorted(row, torch.arange(self._size[0] + 1, device=rows.device)).to(kind)
        self._index = (cells % shape[1] + row // shape[0] * shape[1]).to(kind)

    def times(self, values: Tensor, table: Tensor) -> Tensor:
        """The matrices with these `values` (B, m), times `table` (B, n2, k)."""
        if torch.is_grad_enabled() and (values.requires_grad or table.requires_grad):
            return _Product.apply(self, values, table)
        stored = values.new_zeros(len(self._index)).index_add_(0, self._place, values.flatten()).to(table.dtype)
        checked = torch.sparse.check_sparse_tensor_invariants.is_enabled()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
            matrix = torch.sparse_csr_tensor(
                self._start, self._index, stored, self._size, device=stored.device, check_invariants=checked
            )
        return (matrix @ table.flatten(0, 1).resolve_conj().contiguous()).unflatten(0, (len(self.rows), -1))


class _Product(torch.autograd.Function):
    """`Pattern.times`; autograd through sparse values would allocate the dense matrix."""

    @staticmethod
    def forward(ctx: Any, pattern: Pattern, values: Tensor, table: Tensor) -> Tensor:
        ctx.pattern = pattern
        ctx.save_for_backward(values, table)
        return pattern.times(values, table)

    @staticmethod
    @eager
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor | None, Tensor | None]:
        pattern, (values, table) = ctx.pattern, ctx.saved_tensors
        to_values = to_table = None
        if ctx.needs_input_grad[1]:
            to_values = sample(grad, table.conj(), pattern.rows, pattern.cols)
            to_values = to_values if values.is_complex() else to_values.real
        if ctx.needs_input_grad[2]:
            to_table = Pattern(pattern.cols, pattern.rows, pattern.shape[::-1]).times(values.conj(), grad)
        return None, to_values, to_table
