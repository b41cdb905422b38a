"""Rows that are too wide to solve exactly, improved by Jacobi-preconditioned CG."""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.kernels.arguments import Matrix, RowPenalty, Tables
from torchlr.backends.compiled.kernels.compiler import compiled, inlined
from torchlr.backends.compiled.kernels.rows import row_of, weight_of
from torchlr.backends.compiled.kernels.vectors import get, lane, load, pack, prefetch_far, store, total, totals, zeros

_BLOCK = 8  # entries whose inner products are summed together
_EIGHT = (0,) * _BLOCK
_PACE = 2  # table rows that are asked for with each block, so that a row's four passes fetch as many as it has
# Reals of the table rows: enough to cover the latency of memory, and the most that may wait unused in the
# second-level cache, which drops them first.
_NEAREST, _FURTHEST = 2**11, 24_000


@inlined
def _fetch(matrix: Matrix, tables: Tables, fetched: int, entry: int, end: int, lanes: Any) -> int:
    """Ask for the table rows of a few entries from `fetched` on, during a pass at `entry` of a row with this `end`.

    So the next rows arrive while the passes over this one, which find it in the cache, leave the memory idle.
    """
    stride = len(lanes)
    last = min(end + _FURTHEST // stride, len(matrix.columns) - _BLOCK)
    if fetched < min(entry + _NEAREST // stride, last):
        for k in range(_BLOCK):
            prefetch_far(tables.other, get(matrix.columns, fetched + k) * stride, lanes)
        return fetched + _BLOCK
    if fetched < last:
        for k in range(_PACE):
            prefetch_far(tables.other, get(matrix.columns, fetched + k) * stride, lanes)
        return fetched + _PACE
    return fetched


@inlined
def _four(matrix: Matrix, tables: Tables, row: int, entry: int, x: Any, lanes: Any) -> Any:
    """The table rows of four entries times `x`, and their weights."""
    weights, i, j, k, n = matrix.weights, entry, entry + 1, entry + 2, entry + 3
    a, b = row_of(matrix, tables, i, lanes) * x, row_of(matrix, tables, j, lanes) * x
    c, d = row_of(matrix, tables, k, lanes) * x, row_of(matrix, tables, n, lanes) * x
    wa, wb = weight_of(weights, matrix, row, i), weight_of(weights, matrix, row, j)
    wc, wd = weight_of(weights, matrix, row, k), weight_of(weights, matrix, row, n)
    return (a, b, c, d), (wa, wb, wc, wd)


@inlined
def _pass(
    matrix: Matrix, tables: Tables, row: int, x: Any, with_values: bool, backwards: bool, fetched: int, lanes: Any
) -> Any:
    """Weighted sums over a row's entries, of which the compiler drops those that are not used; and the new `fetched`.

    With f the table row that an entry meets, e is f x, less the value if asked. The sums are of e^2, e f and f^2.
    """
    table, begin, end = tables.other, get(matrix.start, row), get(matrix.start, row + 1)
    blocks, loss = (end - begin) // _BLOCK, table.dtype.type(0)
    image = powers = zeros(table, lanes)
    for entry in range(begin + blocks * _BLOCK, end):
        f, weight = row_of(matrix, tables, entry, lanes), weight_of(matrix.weights, matrix, row, entry)
        error = total(f * x) - get(matrix.values, entry) * matrix.scale if with_values else total(f * x)
        loss, image, powers = loss + weight * error * error, image + f * (weight * error), powers + f * f * weight
    squares = weighted = zeros(table, _EIGHT)
    entry, step = (begin + (blocks - 1) * _BLOCK, -_BLOCK) if backwards else (begin, _BLOCK)
    for block in range(blocks + 1):  # e f is summed one block late, so that it does not wait for e
        fetched, late = _fetch(matrix, tables, fetched, entry, end, lanes), weighted
        if block < blocks:
            low, high = _four(matrix, tables, row, entry, x, lanes), _four(matrix, tables, row, entry + 4, x, lanes)
            errors = totals(low[0] + high[0])
            if with_values:
                errors = errors - load(matrix.values, entry, _EIGHT) * matrix.scale
            weighted = errors * pack(table, low[1] + high[1])
            squares = squares + weighted * errors
        if block > 0:
            for k in range(_BLOCK):
                f = row_of(matrix, tables, entry - step + k, lanes)
                image = image + f * lane(late, k)
                powers = powers + f * f * weight_of(matrix.weights, matrix, row, entry - step + k)
        entry += step
    return loss + total(squares), image, powers, fetched


@inlined
def _penalised(tables: Tables, penalty: RowPenalty, row: int, x: Any, lanes: Any) -> Any:
    """The row's penalty matrix times `x`. The row's place in `tables.out` serves to take `x` apart."""
    rank, stride = tables.rank, len(lanes)
    base, plain, weighted = row // tables.rows * 2 * rank, zeros(tables.out, lanes), zeros(tables.out, lanes)
    store(tables.out, row * stride, x)
    for k in range(rank):
        element = get(tables.out, row * stride + k)
        plain = plain + load(penalty.shared, (base + k) * stride, lanes) * element
        weighted = weighted + load(penalty.shared, (base + rank + k) * stride, lanes) * element
    return plain + weighted * get(penalty.weight_sums, row)


@compiled
def solve(
    first: int, last: int, lanes: Any, matrix: Matrix, tables: Tables, loss: Any, penalty: RowPenalty,
    diagonals: Any, full: bool, steps: int, tol: float,
) -> None:  # fmt: skip
    """Improve the rows `first` to `last`.

    `diagonals` is a table of those of `penalty.shared`, which has nothing else unless it is `full`.
    """
    stride, fetched = len(lanes), np.int64(get(matrix.start, first))
    for row in range(first, last):
        problem, x = row // tables.rows, load(tables.own, row * stride, lanes)
        weighted = load(diagonals, (2 * problem + 1) * stride, lanes) * get(penalty.weight_sums, row)
        diagonal = load(diagonals, 2 * problem * stride, lanes) + weighted
        loss[row], gradient, powers, fetched = _pass(matrix, tables, row, x, True, False, fetched, lanes)
        residual = load(penalty.linear, (problem if penalty.linear_is_shared else row) * stride, lanes) - gradient
        residual = residual - (_penalised(tables, penalty, row, x, lanes) if full else diagonal * x)
        jacobi = (zeros(diagonals, lanes) + 1) / (diagonal + powers)
        direction = residual * jacobi
        size = total(residual * direction)
        enough = tol * tol * size
        for step in range(steps):
            if not size > enough:
                break
            image = _penalised(tables, penalty, row, direction, lanes) if full else diagonal * direction
            curvature = total(direction * image)
            backwards = step % 2 == 0  # the end of the last pass is still in the first-level cache
            if step == steps - 1:  # the curvature alone
                squares, _, _, fetched = _pass(matrix, tables, row, direction, False, backwards, fetched, lanes)
            else:
                squares, product, _, fetched = _pass(matrix, tables, row, direction, False, backwards, fetched, lanes)
                image = image + product
            curvature += squares
            if not curvature > 0:
                break
            x = x + direction * (size / curvature)
            residual = residual - image * (size / curvature)
            previous, size = size, total(residual * residual * jacobi)
            direction = residual * jacobi + direction * (size / previous)
        store(tables.out, row * stride, x)
