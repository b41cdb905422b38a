"""Loops over the rows of a sampled matrix.

A row's entries are `start[row] : start[row + 1]` of `index` (the column), `values` and `weights` (None for all ones).
`own` and `table` are the flattened factors of the rows and of the columns, whose rows are `stride` apart.
Every offset is 64 bits wide.
Each problem has `rows` rows, and a pair of matrices P and E in `shifts`: a row's penalty is P + energy[row] E.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.kernels.vectors import add_outer, dot, eliminate, load, load_matrix, prefetch, store, zeros

_AHEAD = 24  # entries between a prefetch and its use; `index` is padded by at least as many


def _compiled(function: Callable[..., Any]) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder can be written: compile in each process
        return numba.njit(**options)(function)


@_compiled
def count_keys(keys: Any, counts: Any) -> None:
    """Add up how often each key occurs."""
    for key in keys:
        counts[np.uint64(key)] += 1


@_compiled
def place(keys: Any, others: Any, source: Any, cursor: Any, index: Any, values: Any) -> None:
    """The scatter of a stable counting sort; `cursor` holds each key's next free slot."""
    size = len(keys)
    for entry in range(size):
        if entry + 32 < size:
            prefetch(cursor, keys[entry + 32], (0,))
            soon = cursor[np.uint64(keys[entry + 16])]
            prefetch(index, soon, (0,))
            prefetch(values, soon, (0,))
        key = np.uint64(keys[entry])
        slot = np.uint64(cursor[key])
        cursor[key] += 1
        index[slot] = others[entry]
        values[slot] = source[entry]


@_compiled
def _shifted(shifts: Any, base: int, weight: Any, array: Any, offset: int, lanes: Any) -> Any:
    """(P + weight E) array[offset:], for the symmetric matrices at `base`."""
    rank = len(lanes)
    plain, weighted = zeros(shifts, lanes), zeros(shifts, lanes)
    for k in range(rank):
        element = array[np.uint64(offset + k)]
        plain = plain + load(shifts, base + k * rank, lanes) * element
        weighted = weighted + load(shifts, base + (rank + k) * rank, lanes) * element
    return plain + weighted * weight


@_compiled
def solve_direct(
    first: int, last: int, lanes: Any, start: Any, index: Any, values: Any, weights: Any, table: Any, stride: int,
    own: Any, shifts: Any, energy: Any, pull: Any, pull_step: int, rows: int, out: Any, loss: Any,
    inflation: float,
) -> None:  # fmt: skip
    """Solve each row's normal equations exactly, with their matrix built in registers in one pass."""
    rank = len(lanes)
    for row in range(first, last):
        x, base = load(own, row * rank, lanes), row // rows * 2 * rank * rank
        matrix, total = load_matrix(shifts, base, energy[row], lanes), table.dtype.type(0)
        gradient = load(pull, row * pull_step, lanes) - _shifted(shifts, base, energy[row], own, row * rank, lanes)
        for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            prefetch(table, index[entry + np.uint64(_AHEAD)] * stride, lanes)
            offset = index[entry] * stride
            factor = load(table, offset, lanes)
            error = values[entry] - dot(factor, x)
            if weights is None:
                total += error * error
            else:
                total += weights[entry] * error * error
                factor = factor * weights[entry]
            gradient = gradient + factor * error
            matrix = add_outer(table, offset, factor, matrix)
        store(out, row * rank, x + eliminate(matrix, gradient, inflation))
        loss[row] = total


@_compiled
def solve_iterative(
    first: int, last: int, lanes: Any, start: Any, index: Any, values: Any, weights: Any, table: Any, stride: int,
    own: Any, shifts: Any, energy: Any, pull: Any, pull_step: int, rows: int, out: Any, loss: Any,
    diagonals: Any, full: bool, steps: int, tol: float,
) -> None:  # fmt: skip
    """Improve each row by Jacobi-preconditioned CG. Only the first pass over a row misses the cache."""
    rank = len(lanes)
    for row in range(first, last):
        entries = range(np.uint64(start[row]), np.uint64(start[row + 1]))
        x, base = load(own, row * rank, lanes), row // rows * 2 * rank
        diagonal = load(diagonals, base, lanes) + load(diagonals, base + rank, lanes) * energy[row]
        image = _shifted(shifts, base * rank, energy[row], own, row * rank, lanes) if full else diagonal * x
        residual = load(pull, row * pull_step, lanes) - image
        jacobi, total = diagonal, table.dtype.type(0)
        for entry in entries:
            prefetch(table, index[entry + np.uint64(_AHEAD // 3)] * stride, lanes)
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
                store(out, row * rank, direction)
                image = _shifted(shifts, base * rank, energy[row], out, row * rank, lanes)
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
        store(out, row * rank, x)
        loss[row] = total


@_compiled
def spread(
    first: int, last: int, lanes: Any, start: Any, index: Any, values: Any, weights: Any, table: Any, stride: int,
    own: Any, own_step: int, data: Any, limits: Any, squared: bool, out: Any, loss: Any,
) -> None:  # fmt: skip
    """Sum the table rows that each row meets, times its errors: clipped at its problem's limit, perhaps squared."""
    rank = len(lanes)
    for row in range(first, last):
        x, limit = load(own, row * own_step, lanes), limits[row * len(limits) // len(loss)]
        image, total = zeros(table, lanes), table.dtype.type(0)
        for entry in range(np.uint64(start[row]), np.uint64(start[row + 1])):
            prefetch(table, index[entry + np.uint64(_AHEAD)] * stride, lanes)
            factor = load(table, index[entry] * stride, lanes)
            error = data * values[entry] - dot(factor, x)
            weighted = error if weights is None else error * weights[entry]
            total += weighted * error
            clipped = min(max(weighted, -limit), limit)
            image = image + factor * (clipped * clipped if squared else clipped)
        store(out, row * rank, image)
        loss[row] = total
