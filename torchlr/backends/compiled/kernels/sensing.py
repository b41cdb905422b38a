"""The loop over the measurements of a sparse sensing matrix."""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.kernels.compiler import compiled
from torchlr.backends.compiled.kernels.vectors import get, load, prefetch_far, store, total, zeros

_AHEAD = 40  # entries
_GROUP = 8  # measurements whose errors are found before any is spread, so that no step waits for the one before


@compiled
def residual_products(
    first: int, last: int, lanes: Any, start: Any, index: Any, values: Any, factors: Any, images: Any, steps: Any,
    y: Any, weights: Any, errors: Any, far: bool,
) -> None:  # fmt: skip
    """Write the errors e = y - weights A(X) of these measurements, and add A*(weights e) times each factor to `images`.

    The entries of measurement k are `start[k] : start[k + 1]`, and read X at `index`. That and the next three are
    pairs, with one for each side, whose rows are `steps` apart in its factor and its image. An empty factor or `y` is
    zero, and an empty image is not wanted. The tables are `far` if they do not fit in the second-level cache.
    """
    (rows, cols), (left, right), (to_left, to_right), (down, across) = index, factors, images, steps
    predicts, both = len(left) > 0 and len(right) > 0, len(to_left) > 0 and len(to_right) > 0
    target, own, source, other = (to_left, rows, right, cols) if len(to_left) else (to_right, cols, left, rows)
    own_step, other_step = (down, across) if len(to_left) else (across, down)
    for group in range(first, last, _GROUP):
        stop = group + _GROUP if group + _GROUP < last else last
        for k in range(group, stop):
            measured, entry, end = zeros(values, lanes), get(start, k), get(start, k + 1)
            ahead = _AHEAD if far and end + _AHEAD <= len(rows) else 0
            while entry < end and predicts:
                if ahead:
                    prefetch_far(left, get(rows, entry + ahead) * down, lanes)
                    prefetch_far(right, get(cols, entry + ahead) * across, lanes)
                term = load(left, get(rows, entry) * down, lanes) * get(values, entry)
                measured, entry = measured + term * load(right, get(cols, entry) * across, lanes), entry + 1
            given = get(y, k) if len(y) else values.dtype.type(0)
            errors[np.uint64(k)] = given - get(weights, k if len(weights) > 1 else 0) * total(measured)
        for k in range(group, stop if len(target) else group):
            error = get(errors, k) * get(weights, k if len(weights) > 1 else 0)
            entry, end = get(start, k), get(start, k + 1)
            ahead = _AHEAD if far and not predicts and end + _AHEAD <= len(rows) else 0
            while entry < end:
                if ahead:
                    prefetch_far(target, get(own, entry + ahead) * own_step, lanes)
                    prefetch_far(source, get(other, entry + ahead) * other_step, lanes)
                i, j, scale = get(own, entry) * own_step, get(other, entry) * other_step, get(values, entry) * error
                store(target, i, load(target, i, lanes) + load(source, j, lanes) * scale)
                if both:
                    store(to_right, j, load(to_right, j, lanes) + load(left, i, lanes) * scale)
                entry += 1
