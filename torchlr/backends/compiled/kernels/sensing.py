"""The loop over the measurements of a sparse sensing matrix."""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.kernels.compiler import compiled
from torchlr.backends.compiled.kernels.vectors import get, load, prefetch, prefetch_far, store, total, zeros

_AHEAD = 32  # entries
_GROUP = 8  # measurements whose errors are found before any is spread, so that no step waits for the one before


@compiled
def residual_products(
    first: int, last: int, lanes: Any, start: Any, index: Any, values: Any, factors: Any, y: Any, weights: Any,
    errors: Any, images: Any, far: bool,
) -> None:  # fmt: skip
    """Write the errors e = y - weights A(X) of these measurements, and add A*(weights e) times each factor to `images`.

    The entries of measurement k are `start[k] : start[k + 1]`, and read X at `index`. That, `factors` and `images` are
    pairs, with one for each side. An empty factor or `y` is zero, and an empty image is not wanted. The tables are
    `far` if they do not fit in the second-level cache.
    """
    (rows, cols), (left, right), (to_left, to_right), stride = index, factors, images, len(lanes)
    predicts, both = len(left) > 0 and len(right) > 0, len(to_left) > 0 and len(to_right) > 0
    # What a side's rows are needed from: a table that is not there is replaced by one that is.
    read_left, read_right = left if len(left) else to_left, right if len(right) else to_right
    write_left, write_right = to_left if len(to_left) else read_left, to_right if len(to_right) else read_right
    target, own, source, other = (to_left, rows, right, cols) if len(to_left) else (to_right, cols, left, rows)
    for group in range(first, last, _GROUP):
        stop = group + _GROUP if group + _GROUP < last else last
        if far and get(start, stop) + _AHEAD <= len(rows):
            for entry in range(get(start, group) + _AHEAD, get(start, stop) + _AHEAD):
                prefetch_far(read_left, get(rows, entry) * stride, lanes)
                prefetch_far(read_right, get(cols, entry) * stride, lanes)
        for k in range(group, stop):
            measured, entry, end = zeros(values, lanes), get(start, k), get(start, k + 1) if predicts else 0
            while entry < end:
                i, j = get(rows, entry) * stride, get(cols, entry) * stride
                prefetch(write_left, i, lanes)
                prefetch(write_right, j, lanes)
                measured, entry = (
                    measured + load(left, i, lanes) * get(values, entry) * load(right, j, lanes),
                    entry + 1,
                )
            given = get(y, k) if len(y) else values.dtype.type(0)
            errors[np.uint64(k)] = given - get(weights, k if len(weights) > 1 else 0) * total(measured)
        for k in range(group, stop if len(target) else group):
            error, entry, end = (
                get(errors, k) * get(weights, k if len(weights) > 1 else 0),
                get(start, k),
                get(start, k + 1),
            )
            while entry < end:
                i, j, scale = get(own, entry) * stride, get(other, entry) * stride, get(values, entry) * error
                store(target, i, load(target, i, lanes) + load(source, j, lanes) * scale)
                if both:
                    store(to_right, j, load(to_right, j, lanes) + load(left, i, lanes) * scale)
                entry += 1
