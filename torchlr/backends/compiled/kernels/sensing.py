"""The loop over the measurements of a sparse sensing matrix."""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.kernels.compiler import compiled, inlined
from torchlr.backends.compiled.kernels.vectors import AWAITS_FEW, get, load, prefetch, prefetch_far, store, total, zeros

_AHEAD, _IN_ORDER = 96, 640  # entries: for the table rows that they meet, and for the entries themselves
_fetch = prefetch_far if AWAITS_FEW else prefetch


@inlined
def _fetch_in_order(first: Any, second: Any, third: Any, at: int) -> None:
    """Ask for what is read in order too: the processor's own prefetcher falls behind among so many requests."""
    prefetch(first, at, (0,))
    prefetch(second, at, (0,))
    prefetch(third, at, (0,))


@inlined
def _loop(
    first: int, last: int, lanes: Any, matrix: Any, tables: Any, vectors: Any, predicts: bool, images: int, far: bool
) -> None:
    (start, rows, cols, values), (own, other), (y, weights, errors), width = matrix, tables, vectors, len(lanes)
    beside = width if predicts else 0
    down, across = beside + (width if images else 0), 2 * width if images == 2 else width
    for k in range(first, last):
        begin, end = np.int64(get(start, k)), np.int64(get(start, k + 1))
        ahead, weight = min(_AHEAD, len(rows) - end), get(weights, k if len(weights) > 1 else 0)
        error = get(y, k) if len(y) else values.dtype.type(0)
        _fetch_in_order(start, y, errors, k + _AHEAD)
        _fetch_in_order(rows, cols, values, end + _IN_ORDER)
        if predicts:
            measured = zeros(values, lanes)
            for entry in range(begin, end):
                if far:
                    _fetch(own, get(rows, entry + ahead) * down, lanes)
                if far and not images:
                    _fetch(other, get(cols, entry + ahead) * across, lanes)
                term = load(own, get(rows, entry) * down, lanes) * get(values, entry)
                measured = measured + term * load(other, get(cols, entry) * across, lanes)
            error -= weight * total(measured)
        errors[np.uint64(k)] = error
        for entry in range(begin, end if images else begin):
            if far and not predicts:
                _fetch(own, get(rows, entry + ahead) * down, lanes)
            if far:  # each loop asks for one side, which keeps the memory evenly busy
                _fetch(other, get(cols, entry + ahead) * across, lanes)
            i, j, scale = get(rows, entry) * down, get(cols, entry) * across, get(values, entry) * (weight * error)
            store(own, i + beside, load(own, i + beside, lanes) + load(other, j, lanes) * scale)
            if images == 2:
                store(other, j + width, load(other, j + width, lanes) + load(own, i, lanes) * scale)


@compiled
def residual_products(
    first: int, last: int, lanes: Any, matrix: Any, tables: Any, vectors: Any, predicts: bool, images: int, far: bool
) -> None:
    """Write the errors e = y - weights A(X) of these measurements, and add A*(weights e) times a factor to each image.

    Args:
        matrix: start, rows, cols and values. The entries of measurement k are `start[k] : start[k + 1]`.
        tables: for the rows and for the columns: each row of the factor, followed by that of its image if it has one.
        vectors: y, which may be empty for zero; the weights, of which there may be one for all; and the errors.
        predicts: if not, X is zero, and the first table holds its image alone.
        images: how many of the tables have an image: none, the first, or both.
        far: whether the tables do not fit in the second-level cache.
    """
    if not predicts:  # each case gets a loop of its own, with constant strides
        _loop(first, last, lanes, matrix, tables, vectors, False, 1, far)
    elif images == 0:
        _loop(first, last, lanes, matrix, tables, vectors, True, 0, far)
    elif images == 1:
        _loop(first, last, lanes, matrix, tables, vectors, True, 1, far)
    else:
        _loop(first, last, lanes, matrix, tables, vectors, True, 2, far)
