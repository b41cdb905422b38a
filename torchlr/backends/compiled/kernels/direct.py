"""Each row's normal equations, built in one pass over its entries and solved exactly.

A row's equations are summed in registers and written to a record: its present value x, its linear term, its
right-hand side, each `stride` long, and its packed normal matrix. As many records as a vector has lanes are then
transposed into a block, in which each number of a record is a vector with a lane for each row. So the elimination is
scalar code on vectors, for any rank.
"""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.kernels.arguments import TILE, Matrix, RowPenalty, Tables
from torchlr.backends.compiled.kernels.compiler import compiled, inlined
from torchlr.backends.compiled.kernels.rows import fetch, look_ahead, row_of, weight_of
from torchlr.backends.compiled.kernels.tiles import (
    OPTIONAL_COLUMNS,
    add_outer,
    store_packed,
    tile_lanes,
    transpose,
    zero_diagonal_tile,
    zero_tile,
)
from torchlr.backends.compiled.kernels.vectors import get, load, store, total, zeros

_PROBES = 4  # errors that tell whether a row's fit is close
_CANCELLATION = 1e3  # a loss within this many roundings of its terms is summed entry by entry


def workspace(stride: int) -> tuple[int, ...]:
    """The sizes of three arrays of zeros: the records, the block, and three numbers for each of its rows."""
    width = min(stride, TILE)
    record = 3 * stride + -(-stride * (stride + 1) // (2 * width)) * width
    return width * record, width * record, width * 3


@inlined
def _error(matrix: Matrix, tables: Tables, entry: int, x: Any, lanes: Any) -> Any:
    return matrix.scale * get(matrix.values, entry) - total(row_of(matrix, tables, entry, lanes) * x)


@inlined
def _fits_closely(matrix: Matrix, tables: Tables, row: int, x: Any, squares: Any, eps: Any, lanes: Any) -> bool:
    """Whether the row's loss and gradient would cancel if they were taken from its normal matrix."""
    begin = get(matrix.start, row)
    count = get(matrix.start, row + 1) - begin
    if count <= 2 * tables.rank + _PROBES:  # so few may be fitted exactly, whatever the noise
        return True
    probe = matrix.values.dtype.type(0)
    for k in range(_PROBES):
        error = _error(matrix, tables, begin + k, x, lanes)
        probe += error * error * weight_of(matrix.weights, matrix, row, begin + k)
    return probe * np.sqrt(count) <= _PROBES * _CANCELLATION * eps * squares


@inlined
def _sum_diagonal(
    matrix: Matrix, tables: Tables, row: int, x: Any, close: bool, records: Any, at: int, column: int, count: int,
    lanes: Any,
) -> Any:  # fmt: skip
    """The part of `_sum_equations` for `count` columns of the diagonal tile that starts at `column`."""
    table, stride, part, ahead = tables.other, len(lanes), tile_lanes(lanes), look_ahead(matrix, row, lanes)
    tile, image, loss = zero_diagonal_tile(table, part), zeros(table, part), table.dtype.type(0)
    for entry in range(np.int64(get(matrix.start, row)), np.int64(get(matrix.start, row + 1))):
        if column == 0:
            fetch(matrix, tables, entry, ahead, lanes)
        offset, weight = get(matrix.columns, entry) * stride + column, weight_of(matrix.weights, matrix, row, entry)
        factor, value = load(table, offset, part) * weight, get(matrix.values, entry)
        if close:
            value = _error(matrix, tables, entry, x, lanes)
            loss += value * value * weight
        image = image + factor * value
        tile = add_outer(table, offset, factor, tile, count)
    store(records, at + column, image if close else image * matrix.scale)
    store_packed(records, at + stride + column * (column + 3) // 2, column, tile, count)
    return loss


@inlined
def _sum_equations(
    matrix: Matrix, tables: Tables, row: int, x: Any, close: bool, records: Any, at: int, lanes: Any
) -> Any:
    """Write a row's right-hand side and normal matrix at `at`, and return its loss if `close`.

    The right-hand side is of the errors if `close`, and else of the values: an error costs as much as an outer product.
    """
    table, index, stride, part = tables.other, matrix.columns, len(lanes), tile_lanes(lanes)
    begin, end, loss = get(matrix.start, row), get(matrix.start, row + 1), table.dtype.type(0)
    few, more = OPTIONAL_COLUMNS
    for column in range(0, stride, len(part)):
        count, packed = max(tables.rank - column, 0), at + stride + column * (column + 1) // 2
        # A loop of its own keeps the unused columns from pushing others out of the registers.
        if stride == TILE and count <= few:
            loss = _sum_diagonal(matrix, tables, row, x, close, records, at, column, few, lanes)
        elif stride == TILE and count <= more:
            loss = _sum_diagonal(matrix, tables, row, x, close, records, at, column, more, lanes)
        else:
            loss = _sum_diagonal(matrix, tables, row, x, close, records, at, column, len(part), lanes)
        for top in range(0, column, len(part)):
            above = zero_tile(table, part)
            for entry in range(begin, end):
                offset, weight = get(index, entry) * stride, weight_of(matrix.weights, matrix, row, entry)
                above = add_outer(table, offset + column, load(table, offset + top, part) * weight, above, count)
            store_packed(records, packed + top, column, above, count)
    return loss


@inlined
def _add_penalty(
    block: Any,
    notes: Any,
    tables: Tables,
    penalty: RowPenalty,
    first: int,
    count: int,
    eps: Any,
    stride: int,
    lanes: Any,
) -> Any:
    """Turn a block's sums into the equations of the step from x, and return the rows' losses at x."""
    rank, width = tables.rank, len(lanes)
    linear, target, at = stride * width, 2 * stride * width, 3 * stride * width
    shared, inflation = (
        first // tables.rows * 2 * rank * stride,
        1 + 4 * rank * eps,
    )  # rows with too few entries stay put
    of_values, weight_sums, change = load(notes, 0, lanes), load(notes, width, lanes), zeros(block, lanes)
    for i in range(rank):
        x, data = load(block, i * width, lanes), load(block, target + i * width, lanes)
        descent, image = data + load(block, linear + i * width, lanes), zeros(block, lanes)
        for j in range(i + 1):
            gram, other = load(block, at, lanes), load(block, j * width, lanes)
            added = weight_sums * get(penalty.shared, shared + (rank + i) * stride + j)
            added = added + get(penalty.shared, shared + i * stride + j)
            if len(penalty.matrices):
                for row in range(count):
                    notes[row] = get(penalty.matrices, ((first + row) * rank + i) * rank + j)
                added = added + load(notes, 0, lanes)
            missing = gram * of_values + added  # from the right-hand side
            descent = descent - missing * other
            if j < i:
                store(block, at, gram + added)
                store(block, target + j * width, load(block, target + j * width, lanes) - missing * x)
                image = image + gram * other
            else:
                store(block, at, (gram + added) * inflation)
                change = change + x * ((image - data) * 2 + gram * x)
            at += width
        store(block, target + i * width, descent)
    return load(notes, 2 * width, lanes) + change * of_values


@inlined
def _eliminate(block: Any, rank: int, stride: int, lanes: Any) -> None:
    """Solve a block's equations, and add the step to x."""
    width = len(lanes)
    target, packed = 2 * stride * width, 3 * stride * width
    for k in range(rank - 1, -1, -1):
        column = packed + k * (k + 1) // 2 * width
        inverse = (zeros(block, lanes) + 1) / load(block, column + k * width, lanes)
        store(block, column + k * width, inverse)
        right = load(block, target + k * width, lanes)
        for i in range(k - 1, -1, -1):
            multiplier, at = load(block, column + i * width, lanes) * inverse, packed + i * (i + 1) // 2 * width
            for j in range(i + 1):
                store(
                    block,
                    at + j * width,
                    load(block, at + j * width, lanes) - multiplier * load(block, column + j * width, lanes),
                )
            store(block, column + i * width, multiplier)
            store(block, target + i * width, load(block, target + i * width, lanes) - multiplier * right)
    for k in range(rank):
        column = packed + k * (k + 1) // 2 * width
        step = load(block, target + k * width, lanes) * load(block, column + k * width, lanes)
        for i in range(k):
            step = step - load(block, column + i * width, lanes) * load(block, target + i * width, lanes)
        store(block, target + k * width, step)
        store(block, k * width, load(block, k * width, lanes) + step)


@compiled
def solve(
    first: int, last: int, work: Any, lanes: Any, matrix: Matrix, tables: Tables, loss: Any, penalty: RowPenalty,
    squares: Any, eps: Any,
) -> None:  # fmt: skip
    """Solve the rows `first` to `last`. `squares` is their loss at zero."""
    records, block, notes = work
    rank, stride, part = tables.rank, len(lanes), tile_lanes(lanes)
    width, record = len(part), len(records) // len(part)
    while first < last:
        problem = first // tables.rows
        count = min(width, last - first, (problem + 1) * tables.rows - first)
        for slot in range(count):
            row, at = first + slot, slot * record
            x, loss_at_zero = load(tables.own, row * stride, lanes), get(squares, row)
            store(records, at, x)
            store(
                records,
                at + stride,
                load(penalty.linear, (problem if penalty.linear_is_shared else row) * stride, lanes),
            )
            notes[width + slot] = get(penalty.weight_sums, row)
            if _fits_closely(matrix, tables, row, x, loss_at_zero, eps, lanes):
                notes[slot], notes[2 * width + slot] = (
                    0,
                    _sum_equations(matrix, tables, row, x, True, records, at + 2 * stride, lanes),
                )
            else:
                _sum_equations(matrix, tables, row, x, False, records, at + 2 * stride, lanes)
                notes[slot], notes[2 * width + slot] = 1, loss_at_zero
        for at in range(0, 3 * stride + rank * (rank + 1) // 2, width):
            transpose(records, at, record, block, at * width, width, part)
        store(notes, 0, _add_penalty(block, notes, tables, penalty, first, count, eps, stride, part))
        _eliminate(block, rank, stride, part)
        for at in range(0, stride, width):
            transpose(block, at * width, width, records, at, record, part)
        for slot in range(count):
            store(tables.out, (first + slot) * stride, load(records, slot * record, lanes))
            loss[first + slot] = get(notes, slot)
        first += count
