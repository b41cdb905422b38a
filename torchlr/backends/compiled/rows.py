"""Loops over the rows of a sparse matrix.

A row's entries are `start[row] : start[row + 1]` of `index` (the column), `values` and `weights` (None for all ones).
`index` goes on for `FAR` past the last entry.
`own` and `table` are the flattened factors of the rows and of the columns. The rows of `table` and `out` are `stride`
apart. Every offset is 64 bits wide.
Each problem has `rows` rows, and a pair of matrices P and E in `precisions`: a row's penalty is P + weight_sums[row] E.
"""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.compiler import compiled
from torchlr.backends.compiled.vectors import (
    add_outer,
    dot,
    eliminate,
    load,
    load_matrix,
    prefetch,
    prefetch_far,
    store,
    times,
    zeros,
)

# A table row is fetched in two stages, this many entries ahead, as the first-level cache can await few lines at once.
FAR, _NEAR = 64, 8
_PROBES = 4


@compiled
def add_up(start: Any, values: Any, weights: Any, weight_sums: Any, squares: Any) -> None:
    """Each row's sum of weights, and of its values' weighted squares."""
    for row in range(len(weight_sums)):
        total, power = 0.0, 0.0
        for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            weight = 1.0 if weights is None else weights[entry]
            total, power = total + weight, power + weight * values[entry] * values[entry]
        weight_sums[row], squares[row] = total, power


@compiled
def _look_ahead(table: Any, stride: int, index: Any, entry: Any, lanes: Any) -> None:
    prefetch_far(table, index[entry + np.uint64(FAR)] * stride, lanes)
    prefetch(table, index[entry + np.uint64(_NEAR)] * stride, lanes)


@compiled
def _times_precision(precisions: Any, base: int, weight: Any, array: Any, offset: int, lanes: Any) -> Any:
    """(P + weight E) array[offset:], for the symmetric matrices at `base`."""
    rank = len(lanes)
    plain, weighted = zeros(precisions, lanes), zeros(precisions, lanes)
    for k in range(rank):
        element = array[np.uint64(offset + k)]
        plain = plain + load(precisions, base + k * rank, lanes) * element
        weighted = weighted + load(precisions, base + (rank + k) * rank, lanes) * element
    return plain + weighted * weight


@compiled
def solve_direct(
    first: int, last: int, lanes: Any, start: Any, index: Any, values: Any, weights: Any, table: Any, stride: int,
    own: Any, own_step: int, precisions: Any, weight_sums: Any, linear: Any, linear_step: int, rows: int,
    out: Any, loss: Any, squares: Any, eps: float,
) -> None:  # fmt: skip
    """Solve each row's normal equations exactly, with their matrix built in registers in one pass.

    Each entry's error costs as much as its outer product. So a row's gradient and loss are taken from its normal
    matrix, unless its first few errors show a fit so close that they would cancel. `squares` is its loss at zero.
    """
    rank = len(lanes)
    inflation = 1 + 4 * rank * eps  # rows with too few entries stay put
    for row in range(first, last):
        x, base = load(own, row * own_step, lanes), row // rows * 2 * rank * rank
        begin, end = np.uint64(start[row]), np.uint64(start[row + 1])
        count, probe = start[row + 1] - start[row], table.dtype.type(0)
        for entry in range(begin, begin + np.uint64(_PROBES if count > 2 * rank + _PROBES else 0)):
            error = values[entry] - dot(load(table, index[entry] * stride, lanes), x)
            probe += error * error if weights is None else error * error * weights[entry]
        close = probe * np.sqrt(count) <= _PROBES * 1e3 * eps * squares[row]

        matrix, total = load_matrix(precisions, base, weight_sums[row], lanes), table.dtype.type(0)
        gradient = zeros(table, lanes)
        for entry in range(begin, end):
            _look_ahead(table, stride, index, entry, lanes)
            offset = index[entry] * stride
            factor, error = load(table, offset, lanes), values[entry]
            if close:
                error -= dot(factor, x)
                total += error * error if weights is None else error * error * weights[entry]
            if weights is not None:
                factor = factor * weights[entry]
            gradient = gradient + factor * error
            matrix = add_outer(table, offset, factor, matrix)

        penalty = _times_precision(precisions, base, weight_sums[row], own, row * own_step, lanes)
        if not close:
            data, gradient = gradient, gradient + penalty - times(matrix, x)
            total = squares[row] - dot(x, data + gradient)
        gradient = gradient + load(linear, row * linear_step, lanes) - penalty
        store(out, row * stride, x + eliminate(matrix, gradient, inflation))
        loss[row] = total


@compiled
def solve_iterative(
    first: int, last: int, lanes: Any, start: Any, index: Any, values: Any, weights: Any, table: Any, stride: int,
    own: Any, own_step: int, precisions: Any, weight_sums: Any, linear: Any, linear_step: int, rows: int,
    out: Any, loss: Any, diagonals: Any, full: bool, steps: int, tol: float,
) -> None:  # fmt: skip
    """Improve each row by Jacobi-preconditioned CG. Only the first pass over a row misses the cache."""
    rank = len(lanes)
    for row in range(first, last):
        entries = range(np.uint64(start[row]), np.uint64(start[row + 1]))
        x, base = load(own, row * own_step, lanes), row // rows * 2 * rank
        diagonal = load(diagonals, base, lanes) + load(diagonals, base + rank, lanes) * weight_sums[row]
        image = (
            _times_precision(precisions, base * rank, weight_sums[row], own, row * own_step, lanes)
            if full
            else diagonal * x
        )
        residual = load(linear, row * linear_step, lanes) - image
        jacobi, total = diagonal, table.dtype.type(0)
        for entry in entries:
            _look_ahead(table, stride, index, entry, lanes)
            factor = load(table, index[entry] * stride, lanes)
            error = values[entry] - dot(factor, x)
            if weights is None:
                total += error * error
                weighted = factor
            else:
                total += weights[entry] * error * error
                weighted = factor * weights[entry]
            residual = residual + weighted * error
            jacobi = jacobi + weighted * factor
        direction = residual / jacobi
        size = dot(residual, direction)
        enough = tol * tol * size
        for _ in range(steps):
            if not size > enough:
                break
            image = diagonal * direction
            if full:
                store(out, row * stride, direction)
                image = _times_precision(precisions, base * rank, weight_sums[row], out, row * stride, lanes)
            for entry in entries:
                factor = load(table, index[entry] * stride, lanes)
                along = dot(factor, direction)
                image = image + factor * (along if weights is None else along * weights[entry])
            curvature = dot(direction, image)
            if not curvature > 0:
                break
            x = x + direction * (size / curvature)
            residual = residual - image * (size / curvature)
            scaled = residual / jacobi
            previous, size = size, dot(residual, scaled)
            direction = scaled + direction * (size / previous)
        store(out, row * stride, x)
        loss[row] = total


@compiled
def residual_product(
    first: int, last: int, lanes: Any, start: Any, index: Any, values: Any, weights: Any, table: Any, stride: int,
    own: Any, own_step: int, data: Any, limits: Any, squared: bool, out: Any, loss: Any,
) -> None:  # fmt: skip
    """Sum the table rows that each row meets, times its errors: clipped at its problem's limit, perhaps squared.

    An `own_step` of zero stands for a zero factor.
    """
    for row in range(first, last):
        x = load(own, row * own_step, lanes) if own_step else zeros(table, lanes)
        limit = limits[row * len(limits) // len(loss)]
        image, total = zeros(table, lanes), table.dtype.type(0)
        for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            _look_ahead(table, stride, index, entry, lanes)
            factor = load(table, index[entry] * stride, lanes)
            error = data * values[entry]
            if own_step:
                error -= dot(factor, x)
            weighted = error if weights is None else error * weights[entry]
            total += weighted * error
            clipped = min(max(weighted, -limit), limit)
            image = image + factor * (clipped * clipped if squared else clipped)
        store(out, row * stride, image)
        loss[row] = total


@compiled
def measure(
    first: int, last: int, lanes: Any, start: Any, index: Any, cols: Any, values: Any, left: Any, stride: int,
    right: Any, out: Any,
) -> None:  # fmt: skip
    """Sum each measurement's entries of left right^T, times their values. Here a "row" is one of A."""
    for row in range(first, last):
        total = zeros(left, lanes)
        for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            term = load(left, index[entry] * stride, lanes) * load(right, cols[entry] * stride, lanes)
            total = total + term * values[entry]
        out[row] = dot(total, zeros(left, lanes) + 1)


@compiled
def project(
    first: int, last: int, lanes: Any, start: Any, index: Any, owners: Any, values: Any, v: Any, table: Any,
    stride: int, out: Any,
) -> None:  # fmt: skip
    """Sum the table rows that each row meets, times their values and their measurements' elements of `v`."""
    for row in range(first, last):
        total = zeros(table, lanes)
        for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            _look_ahead(table, stride, index, entry, lanes)
            total = total + load(table, index[entry] * stride, lanes) * (values[entry] * v[np.uint64(owners[entry])])
        store(out, row * stride, total)
