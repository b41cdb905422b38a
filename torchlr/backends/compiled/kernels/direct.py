"""Each row's normal equations, built in one pass over its entries and solved exactly.

A row's equations are summed in registers and written to a record, after its present value x and its linear term.
Sixteen records are then transposed into a block, in which each number is a vector with a lane for each row. So the
elimination is scalar code on vectors, for any rank. The block holds x, the linear term, the right-hand side and the
packed matrix, in that order.
"""

from typing import Any, NamedTuple

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.arrays import aligned_zeros
from torchlr.backends.compiled.kernels.arguments import TILE, Matrix, RowPenalty, Tables
from torchlr.backends.compiled.kernels.compiler import compiled, inlined
from torchlr.backends.compiled.kernels.products import add_products, store_sums, zero_sums
from torchlr.backends.compiled.kernels.rows import CACHED, fetch, look_ahead, own_row, pass_over, weight_of
from torchlr.backends.compiled.kernels.vectors import (
    get,
    larger,
    load,
    load_columns,
    prefetch,
    root,
    store,
    store_columns,
    zeros,
)

_ROWS = 16  # of a block
_LANES = (0,) * _ROWS
_CANCELLATION = 1e3  # a loss within this many roundings of its terms is summed entry by entry


class Workspace(NamedTuple):
    """A thread's arrays. All but the first two have a number for each row of the block.

    Attributes:
        margins: by how much a loss exceeds its own rounding.
        of_values: 1 where the right-hand side is summed from the values, and 0 where from the errors.
        gathered: one element of the rows' own penalty matrices.
    """

    records: np.ndarray
    block: np.ndarray
    entries: np.ndarray
    weight_sums: np.ndarray
    losses: np.ndarray
    margins: np.ndarray
    of_values: np.ndarray
    gathered: np.ndarray


def workspace(dtype: np.dtype, sums: int, stride: int) -> Workspace:
    """For rows with so many `products.places`."""
    return Workspace(*(aligned_zeros(_ROWS * size, dtype) for size in (2 * stride + sums,) * 2 + (1,) * 6))


@inlined
def _number(block: Any, place: int) -> Any:
    return load(block, place * _ROWS, _LANES)


@inlined
def _sum_products(
    matrix: Matrix, tables: Tables, row: int, span: Any, first: int, second: int, fetches: bool, lanes: Any, width: Any
) -> Any:
    """`add_products` over a `span` of a row's entries, for these columns of the table."""
    table, sums, ahead = tables.other, zero_sums(tables.other, width), look_ahead(matrix, row, lanes)
    for entry in range(*span):
        if fetches:
            fetch(matrix, table, entry, ahead, lanes)
        offset, weight = get(matrix.columns, entry) * len(lanes), weight_of(matrix.weights, matrix, row, entry)
        sums = add_products(table, offset + first, offset + second, get(matrix.values, entry), weight, width, sums)
    return sums


@inlined
def _sum_equations(matrix: Matrix, tables: Tables, row: int, records: Any, start: int, lanes: Any, width: Any) -> None:
    """Write a row's sums at `start`, in the order of `products.places`."""
    begin, end = np.int64(get(matrix.start, row)), np.int64(get(matrix.start, row + 1))
    if len(width) < TILE:
        store_sums(records, start, _sum_products(matrix, tables, row, (begin, end), 0, 8, True, lanes, width), False)
        return
    for entry in range(begin, max(end, begin + 1), CACHED // len(lanes)):
        at, span = start, (entry, min(entry + CACHED // len(lanes), end))
        for column in range(0, tables.rank if len(lanes) > TILE else TILE, TILE):
            sums = _sum_products(matrix, tables, row, span, column, column + 8, column == 0, lanes, width)
            at = store_sums(records, at, sums, entry > begin)
        for column in range(8, tables.rank if len(lanes) > TILE else TILE, 8):
            for top in range(0, column, 8):
                above = _sum_products(matrix, tables, row, span, top, column, False, lanes, ())
                at = store_sums(records, at, above, entry > begin)


@inlined
def _transpose(work: Workspace, places: Any, rank: int, stride: int) -> None:
    """Fill the block from the records."""
    record = len(work.records) // _ROWS
    for part in range(2):
        for first in range(part * stride, part * stride + rank, 4):
            columns = load_columns(work.records, first, record, _LANES)
            for k in range(4):
                store(work.block, (first + k) * _ROWS, columns[k])
    for first in range(0, len(places), 4):
        columns = load_columns(work.records, 2 * stride + first, record, _LANES)
        for k in range(4):
            store(work.block, (2 * stride + get(places, first + k)) * _ROWS, columns[k])


@inlined
def _find_losses(work: Workspace, scale: Any, eps: Any, rank: int, stride: int) -> None:
    """Turn the rows' losses at zero into those at x, and note by what margin they exceed the rounding of that."""
    block, at = work.block, 2 * stride + rank
    at_zero = load(work.losses, 0, _LANES)
    loss, diagonal = at_zero, zeros(block, _LANES)
    for i in range(rank):
        x, data, image = _number(block, i), _number(block, 2 * stride + i) * scale, zeros(block, _LANES)
        store(block, (2 * stride + i) * _ROWS, data)
        for j in range(i):
            image = image + _number(block, at + j) * _number(block, j)
        square = _number(block, at + i) * x * x
        loss, diagonal, at = loss + square + x * (image - data) * 2, diagonal + square, at + i + 1
    rounding = larger(at_zero, diagonal) * root(load(work.entries, 0, _LANES)) * (_CANCELLATION * eps)
    store(work.losses, 0, loss)
    store(work.margins, 0, loss - rounding)


@inlined
def _from_errors(matrix: Matrix, tables: Tables, row: int, work: Workspace, slot: int, lanes: Any) -> None:
    """Take a row's loss and right-hand side from its errors, in place of its values."""
    real, stride, at = work.block.dtype.type, len(lanes), slot * (len(work.records) // _ROWS)
    x, basis = load(work.records, at, lanes), (tables.other, lanes, False)
    work.losses[slot], descent, _ = pass_over(matrix, tables, row, x, True, real(1), real(np.inf), False, lanes, basis)
    store(work.records, at + stride, descent)
    for k in range(tables.rank):
        work.block[np.uint64((2 * stride + k) * _ROWS + slot)] = get(work.records, at + stride + k)


@inlined
def _add_penalty(
    work: Workspace, tables: Tables, penalty: RowPenalty, first: int, count: int, eps: Any, stride: int
) -> None:
    """Turn a block's sums into the equations of the step from x."""
    block, rank, target, at = work.block, tables.rank, 2 * stride, 2 * stride + tables.rank
    shared, inflation = first // tables.rows * 2 * rank * stride, 1 + 4 * rank * eps  # rows with too few entries stay
    of_values, weight_sums = load(work.of_values, 0, _LANES), load(work.weight_sums, 0, _LANES)
    for i in range(rank):
        x, descent = _number(block, i), _number(block, target + i) + _number(block, stride + i)
        for j in range(i + 1):
            gram = _number(block, at + j)
            added = weight_sums * get(penalty.shared, shared + (rank + i) * stride + j)
            added = added + get(penalty.shared, shared + i * stride + j)
            if len(penalty.matrices):
                for row in range(count):
                    work.gathered[row] = get(penalty.matrices, ((first + row) * rank + i) * rank + j)
                added = added + load(work.gathered, 0, _LANES)
            missing = gram * of_values + added  # from the right-hand side
            descent = descent - missing * _number(block, j)
            store(block, (at + j) * _ROWS, gram + added)
            store(block, (target + j) * _ROWS, _number(block, target + j) - missing * x)
        store(block, (at + i) * _ROWS, _number(block, at + i) * inflation)
        store(block, (target + i) * _ROWS, descent)
        at += i + 1


@inlined
def _eliminate(block: Any, rank: int, stride: int) -> None:
    """Solve a block's equations, and add the step to x."""
    target, packed = 2 * stride, 2 * stride + rank
    for k in range(rank - 1, -1, -1):
        column = packed + k * (k + 1) // 2
        inverse, right = (zeros(block, _LANES) + 1) / _number(block, column + k), _number(block, target + k)
        store(block, (target + k) * _ROWS, right * inverse)
        at = column
        for i in range(k - 1, -1, -1):
            multiplier, at = _number(block, column + i) * inverse, at - i - 1
            for j in range(i + 1):
                store(block, (at + j) * _ROWS, _number(block, at + j) - multiplier * _number(block, column + j))
            store(block, (column + i) * _ROWS, multiplier)
            store(block, (target + i) * _ROWS, _number(block, target + i) - multiplier * right)
    for k in range(rank):
        column, step = packed + k * (k + 1) // 2, _number(block, target + k)
        for i in range(k):
            step = step - _number(block, column + i) * _number(block, target + i)
        store(block, (target + k) * _ROWS, step)
        store(block, k * _ROWS, _number(block, k) + step)


@compiled
def solve(
    first: int, last: int, work: Workspace, lanes: Any, matrix: Matrix, tables: Tables, loss: Any, penalty: RowPenalty,
    width: Any, places: Any, squares: Any, eps: Any,
) -> None:  # fmt: skip
    """Solve the rows `first` to `last`. `squares` is their loss at zero; `width` and `places` are from `products`."""
    records, block, rank, stride = work.records, work.block, tables.rank, len(lanes)
    record = len(records) // _ROWS
    while first < last:
        problem = first // tables.rows
        count = min(_ROWS, last - first, (problem + 1) * tables.rows - first)
        prefetch(matrix.start, first + 2 * _ROWS, _LANES)
        prefetch(squares, first + 2 * _ROWS, _LANES)
        prefetch(penalty.weight_sums, first + 2 * _ROWS, _LANES)
        for slot in range(count):
            row, at = first + slot, slot * record
            store(records, at, own_row(tables, row, lanes))
            linear = load(penalty.linear, (problem if penalty.linear_is_shared else row) * stride, lanes)
            store(records, at + stride, linear)
            work.entries[slot] = get(matrix.start, row + 1) - get(matrix.start, row)
            work.weight_sums[slot], work.losses[slot] = get(penalty.weight_sums, row), get(squares, row)
            _sum_equations(matrix, tables, row, records, at + 2 * stride, lanes, width)
        _transpose(work, places, rank, stride)
        _find_losses(work, matrix.scale, eps, rank, stride)
        for slot in range(count):
            work.of_values[slot] = get(work.margins, slot) > 0
            if not get(work.of_values, slot):
                _from_errors(matrix, tables, first + slot, work, slot, lanes)
        _add_penalty(work, tables, penalty, first, count, eps, stride)
        _eliminate(block, rank, stride)
        for k in range(0, rank, 4):
            columns = _number(block, k), _number(block, k + 1), _number(block, k + 2), _number(block, k + 3)
            store_columns(records, k, record, columns)
        for slot in range(count):
            store(tables.out, (first + slot) * stride, load(records, slot * record, lanes))
            loss[first + slot] = get(work.losses, slot)
        first += count
