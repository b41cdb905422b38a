"""Rows that are too wide to solve exactly, improved by Jacobi-preconditioned CG."""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.kernels.arguments import Matrix, RowPenalty, Tables
from torchlr.backends.compiled.kernels.compiler import compiled, inlined
from torchlr.backends.compiled.kernels.rows import pass_over
from torchlr.backends.compiled.kernels.vectors import get, load, store, total, zeros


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
    """Improve the rows `first` to `last`. Only the first pass over a row misses the cache.

    `diagonals` is a table of those of `penalty.shared`, which has nothing else unless it is `full`.
    """
    stride, real = len(lanes), diagonals.dtype.type
    zero, one, far = real(0), real(1), real(np.inf)
    for row in range(first, last):
        problem, x = row // tables.rows, load(tables.own, row * stride, lanes)
        weighted = load(diagonals, (2 * problem + 1) * stride, lanes) * get(penalty.weight_sums, row)
        diagonal = load(diagonals, 2 * problem * stride, lanes) + weighted
        loss[row], residual, powers, _ = pass_over(matrix, tables, row, x, True, one, far, False, False, lanes)
        residual = residual + load(penalty.linear, (problem if penalty.linear_is_shared else row) * stride, lanes)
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
            if step == steps - 1:  # the curvature alone
                curvature += pass_over(matrix, tables, row, direction, True, zero, far, False, True, lanes)[0]
            else:
                squares, minus_image, _, _ = pass_over(
                    matrix, tables, row, direction, True, zero, far, False, True, lanes
                )
                curvature, image = curvature + squares, image - minus_image
            if not curvature > 0:
                break
            x = x + direction * (size / curvature)
            residual = residual - image * (size / curvature)
            previous, size = size, total(residual * residual * jacobi)
            direction = residual * jacobi + direction * (size / previous)
        store(tables.out, row * stride, x)
