"""Loops over all the rows of a table; `gram` takes none wider than a tile.

Each of the B problems has `rows` rows, cut into blocks. A loop takes the blocks `first` to `last`, and writes one row
of `sums` for each, so that rounding neither grows with the rows nor depends on the threads.
"""

from typing import Any

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.kernels.arguments import TILE
from torchlr.backends.compiled.kernels.compiler import compiled, inlined
from torchlr.backends.compiled.kernels.products import add_products, store_sums, zero_sums
from torchlr.backends.compiled.kernels.vectors import get, load, store, zeros

BLOCK = 256


@inlined
def _span(block: int, rows: int) -> tuple[int, int, int]:
    """The block's problem, its first row and the row after its last."""
    blocks = (rows + BLOCK - 1) // BLOCK
    problem, start = block // blocks, block % blocks * BLOCK
    return problem, problem * rows + start, problem * rows + min(start + BLOCK, rows)


@inlined
def _sum_products(begin: int, end: int, factor: Any, weights: Any, stride: int, width: Any) -> Any:
    sums, real = zero_sums(factor, width), factor.dtype.type
    for row in range(begin, end):
        weight = get(weights, row) if len(weights) else real(1)
        sums = add_products(factor, row * stride, row * stride + 8, real(0), weight, width, sums)
    return sums


@compiled
def gram(
    first: int, last: int, lanes: Any, rows: int, rank: int, sums: Any, factor: Any, width: Any, weights: Any
) -> None:
    """The `products` of each row with itself, weighted unless `weights` is empty."""
    for block in range(first, last):
        _, begin, end = _span(block, rows)
        at = store_sums(
            sums, block * sums.shape[1], _sum_products(begin, end, factor, weights, len(lanes), width), False
        )
        if len(width) == TILE:
            store_sums(sums, at, _sum_products(begin, end, factor, weights, len(lanes), ()), False)


@compiled
def relax(first: int, last: int, lanes: Any, rows: int, rank: int, sums: Any, new: Any, old: Any, factors: Any) -> None:
    """Stretch each row's step from `old` by its problem's factor, in `new`, and sum the steps' squares."""
    width = len(lanes)
    for block in range(first, last):
        problem, begin, end = _span(block, rows)
        squares, stretch = zeros(new, lanes), factors[problem]
        for row in range(begin, end):
            before = load(old, row * width, lanes)
            move = (load(new, row * width, lanes) - before) * stretch
            if stretch != 1:
                store(new, row * width, before + move)
            squares = squares + move * move
        store(sums, block * width, squares)


@compiled
def transform(first: int, last: int, lanes: Any, rows: int, rank: int, sums: Any, factor: Any, changes: Any) -> None:
    """Multiply each row by its problem's matrix in the table `changes`, in place, and sum the new rows' squares."""
    width = len(lanes)
    for block in range(first, last):
        problem, begin, end = _span(block, rows)
        squares = zeros(factor, lanes)
        for row in range(begin, end, 2):  # two rows share the loads of the matrix
            at, then = row * width, min(row + 1, end - 1) * width
            one = two = zeros(factor, lanes)
            for k in range(rank):
                change = load(changes, (problem * rank + k) * width, lanes)
                one, two = one + change * get(factor, at + k), two + change * get(factor, then + k)
            store(factor, at, one)
            store(factor, then, two)
            squares = squares + (one * one + two * two if then > at else one * one)
        store(sums, block * width, squares)
