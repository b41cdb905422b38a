"""Loops over all the rows of a factor.

Each of the B problems has `rows` rows, cut into blocks. A loop takes the blocks `first` to `last`, and writes one
partial sum for each, so that rounding neither grows with the rows nor depends on the threads.
"""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.compiler import compiled
from torchlr.backends.compiled.vectors import add_outer, load, load_matrix, store, store_matrix, zeros

BLOCK = 256


@compiled
def _span(block: int, rows: int) -> tuple[int, int, int]:
    """The block's problem, its first row and the row after its last."""
    blocks = (rows + BLOCK - 1) // BLOCK
    problem, start = block // blocks, block % blocks * BLOCK
    return problem, problem * rows + start, problem * rows + min(start + BLOCK, rows)


@compiled
def gram(
    first: int, last: int, lanes: Any, rows: int, sums: Any, factor: Any, step: int, weights: Any, weight_step: int,
    zero: Any,
) -> None:  # fmt: skip
    """The weighted outer products of the rows: the lower triangle at least. `zero` holds 2 r^2 zeros."""
    for block in range(first, last):
        _, begin, end = _span(block, rows)
        matrix = load_matrix(zero, 0, zero[0], lanes)
        for row in range(begin, end):
            matrix = add_outer(factor, row * step, load(factor, row * step, lanes) * weights[row * weight_step], matrix)
        store_matrix(sums, block * len(lanes) * len(lanes), matrix)


@compiled
def relax(
    first: int,
    last: int,
    lanes: Any,
    rows: int,
    sums: Any,
    new: Any,
    step: int,
    old: Any,
    old_step: int,
    relaxation: Any,
) -> None:
    """Stretch each row's step from `old` by its problem's `relaxation`, in `new`, and sum the steps' squares."""
    for block in range(first, last):
        problem, begin, end = _span(block, rows)
        squares, stretch = zeros(new, lanes), relaxation[problem]
        for row in range(begin, end):
            before = load(old, row * old_step, lanes)
            move = (load(new, row * step, lanes) - before) * stretch
            if stretch != 1:
                store(new, row * step, before + move)
            squares = squares + move * move
        store(sums, block * len(lanes), squares)


@compiled
def transform(first: int, last: int, lanes: Any, rows: int, sums: Any, factor: Any, step: int, changes: Any) -> None:
    """Multiply each row by its problem's matrix, in place, and sum the new rows' squares."""
    rank = len(lanes)
    for block in range(first, last):
        problem, begin, end = _span(block, rows)
        squares = zeros(factor, lanes)
        for row in range(begin, end):
            turned = zeros(factor, lanes)
            for k in range(rank):
                turned = turned + load(changes, (problem * rank + k) * rank, lanes) * factor[np.uint64(row * step + k)]
            store(factor, row * step, turned)
            squares = squares + turned * turned
        store(sums, block * rank, squares)
