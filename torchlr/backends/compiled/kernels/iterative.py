"""Rows that are too wide to solve exactly, improved by Jacobi-preconditioned CG.

One wide vector is all that the registers hold. So a pass takes a few entries at a time, with one loop for their errors
and another for each sum. Between loops the vectors wait in the array `work`: the vector that the table rows multiply,
two sums, and the errors.
"""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.arrays import aligned_zeros
from torchlr.backends.compiled.kernels.arguments import Matrix, RowPenalty, Tables
from torchlr.backends.compiled.kernels.compiler import compiled, inlined
from torchlr.backends.compiled.kernels.rows import CACHED, FOUR, four_rows, four_weights, own_row, row_of, weight_of
from torchlr.backends.compiled.kernels.vectors import get, load, prefetch_far, store, total, totals, zeros

# Reals of the table rows: enough to cover the latency of memory, and the most that may wait unused in the
# second-level cache, which drops them first.
_NEAREST, _FURTHEST = 2**11, 24_000


def workspace(dtype: np.dtype, stride: int) -> np.ndarray:
    """A thread's `work`."""
    return aligned_zeros(3 * stride + CACHED, dtype)


@inlined
def _fetch(matrix: Matrix, tables: Tables, fetched: int, entry: int, end: int, lanes: Any) -> int:
    """Ask for the table rows of a few entries from `fetched` on, during a pass at `entry` of a row with this `end`.

    So the next rows arrive while the passes over this one, which find it in the cache, leave the memory idle.
    """
    stride = len(lanes)
    last = min(end + _FURTHEST // stride, len(matrix.columns) - 4)
    if fetched < min(entry + _NEAREST // stride, last):
        for k in range(4):
            prefetch_far(tables.other, get(matrix.columns, fetched + k) * stride, lanes)
        return fetched + 4
    if fetched < last:
        prefetch_far(tables.other, get(matrix.columns, fetched) * stride, lanes)
        return fetched + 1
    return fetched


@inlined
def _errors(
    matrix: Matrix, tables: Tables, row: int, span: Any, first: bool, fetched: int, work: Any, lanes: Any
) -> Any:
    """Write the weighted errors of a `span` of a row's entries, and return their loss and the new `fetched`."""
    (begin, end), x, at = span, load(work, 0, lanes), 3 * len(lanes) - span[0]
    whole, squares, row_end = end - (end - begin) % 4, zeros(work, FOUR), get(matrix.start, row + 1)
    for entry in range(begin, whole, 4):
        fetched = _fetch(matrix, tables, fetched, entry, row_end, lanes)
        a, b, c, d = four_rows(matrix, tables.other, entry, lanes)
        errors = totals((a * x, b * x, c * x, d * x))
        if first:
            errors = errors - load(matrix.values, entry, FOUR) * matrix.scale
        weighted = errors * four_weights(matrix, row, entry)
        squares = squares + weighted * errors
        store(work, at + entry, weighted)
    loss = total(squares)
    for entry in range(whole, end):
        error = total(row_of(matrix, tables.other, entry, lanes) * x)
        if first:
            error -= get(matrix.values, entry) * matrix.scale
        weighted_error = error * weight_of(matrix.weights, matrix, row, entry)
        loss, work[np.uint64(at + entry)] = loss + weighted_error * error, weighted_error
    return loss, fetched


@inlined
def _pass(
    matrix: Matrix, tables: Tables, row: int, x: Any, step: int, last: bool, fetched: int, work: Any, lanes: Any
) -> Any:
    """Weighted sums over a row's entries for a `step` of CG, and the new `fetched`.

    With f the table row that an entry meets, e is f x, less the value in step 0. The sums are of e^2, of e f unless
    the step is the `last`, and of f^2 in step 0.
    """
    begin, end, stride = np.int64(get(matrix.start, row)), np.int64(get(matrix.start, row + 1)), len(lanes)
    table, loss, chunk = tables.other, work.dtype.type(0), max(CACHED // stride // 4, 2) * 4
    store(work, 0, x)
    store(work, stride, zeros(work, lanes))
    store(work, 2 * stride, zeros(work, lanes))
    for done in range(0, end - begin, chunk):
        if step % 2:  # backwards, since the end of the last pass is still in the first-level cache
            span = max(end - done - chunk, begin), end - done
        else:
            span = begin + done, min(begin + done + chunk, end)
        squares, fetched = _errors(matrix, tables, row, span, step == 0, fetched, work, lanes)
        loss += squares
        if not last:
            image = load(work, stride, lanes)
            for entry in range(*span):
                image = image + row_of(matrix, table, entry, lanes) * get(work, 3 * stride + entry - span[0])
            store(work, stride, image)
        if step == 0:
            powers = load(work, 2 * stride, lanes)
            for entry in range(*span):
                f = row_of(matrix, table, entry, lanes)
                powers = powers + f * f * weight_of(matrix.weights, matrix, row, entry)
            store(work, 2 * stride, powers)
    return loss, load(work, stride, lanes), load(work, 2 * stride, lanes), fetched


@inlined
def _penalised(tables: Tables, penalty: RowPenalty, row: int, x: Any, work: Any, lanes: Any) -> Any:
    """The row's penalty matrix times `x`."""
    rank, stride = tables.rank, len(lanes)
    base, product = row // tables.rows * 2 * rank, zeros(work, lanes)
    store(work, 0, x)
    store(work, stride, x * get(penalty.weight_sums, row))
    for part in range(2):
        for k in range(rank):
            product = product + load(penalty.shared, (base + part * rank + k) * stride, lanes) * get(
                work, part * stride + k
            )
    return product


@compiled
def solve(
    first: int, last: int, work: Any, lanes: Any, matrix: Matrix, tables: Tables, loss: Any, penalty: RowPenalty,
    diagonals: Any, full: bool, steps: int, tol: float,
) -> None:  # fmt: skip
    """Improve the rows `first` to `last`.

    `diagonals` is a table of those of `penalty.shared`, which has nothing else unless it is `full`.
    """
    stride, fetched = len(lanes), np.int64(get(matrix.start, first))
    for row in range(first, last):
        problem, x = row // tables.rows, own_row(tables, row, lanes)
        weighted = load(diagonals, (2 * problem + 1) * stride, lanes) * get(penalty.weight_sums, row)
        diagonal = load(diagonals, 2 * problem * stride, lanes) + weighted
        loss[row], gradient, powers, fetched = _pass(matrix, tables, row, x, 0, False, fetched, work, lanes)
        residual = load(penalty.linear, (problem if penalty.linear_is_shared else row) * stride, lanes) - gradient
        residual = residual - (_penalised(tables, penalty, row, x, work, lanes) if full else diagonal * x)
        jacobi = (zeros(diagonals, lanes) + 1) / (diagonal + powers)
        direction = residual * jacobi
        size = previous = total(residual * direction)
        enough = tol * tol * size
        for step in range(1, steps + 1):
            if not size > enough:
                break
            # The last step needs no new residual, which saves half of its pass. It is foreseen from the rate so far.
            is_last = step == steps or size * (size / previous) <= enough
            squares, image, _, fetched = _pass(matrix, tables, row, direction, step, is_last, fetched, work, lanes)
            added = _penalised(tables, penalty, row, direction, work, lanes) if full else diagonal * direction
            curvature = squares + total(direction * added)
            if not curvature > 0:
                break
            x = x + direction * (size / curvature)
            if is_last:
                break
            residual = residual - (image + added) * (size / curvature)
            previous, size = size, total(residual * residual * jacobi)
            direction = residual * jacobi + direction * (size / previous)
        store(tables.out, row * stride, x)
