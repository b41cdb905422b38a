"""The loop over the measurements of a sparse sensing matrix."""

from typing import Any

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.kernels.arguments import Matrix, Tables
from torchlr.backends.compiled.kernels.compiler import compiled
from torchlr.backends.compiled.kernels.vectors import get, load, prefetch, store, total, zeros

_AHEAD = 12  # entries, each of which needs up to three table rows


@compiled
def residual_product(
    first: int, last: int, lanes: Any, matrix: Matrix, rows: Any, tables: Tables, y: Any, weights: Any, errors: Any
) -> None:
    """Write the errors e = y - weights A(X) of these measurements, and add A*(weights e) other to `tables.out`.

    A row of `matrix` is a measurement, whose entries read X = own other^T at (`rows`, `matrix.index`). Its table rows
    are still in the cache when its error is known. An empty `y` is zero, and an empty `out` is not wanted.
    """
    own, other, out, cols, stride = tables.own, tables.other, tables.out, matrix.index, len(lanes)
    for k in range(first, last):
        begin, end = get(matrix.start, k), get(matrix.start, k + 1)
        ahead, weight = min(_AHEAD, len(cols) - end), get(weights, k if len(weights) > 1 else 0)
        measured = zeros(other, lanes)
        for entry in range(begin, end if len(own) else begin):
            prefetch(own, get(rows, entry + ahead) * stride, lanes)
            prefetch(other, get(cols, entry + ahead) * stride, lanes)
            term = load(own, get(rows, entry) * stride, lanes) * get(matrix.values, entry)
            measured = measured + term * load(other, get(cols, entry) * stride, lanes)
        error = (get(y, k) if len(y) else other.dtype.type(0)) - weight * total(measured)
        errors[k] = error
        for entry in range(begin, end if len(out) else begin):
            prefetch(out, get(rows, entry + ahead) * stride, lanes)
            if not len(own):
                prefetch(other, get(cols, entry + ahead) * stride, lanes)
            at, term = (
                get(rows, entry) * stride,
                load(other, get(cols, entry) * stride, lanes) * get(matrix.values, entry),
            )
            store(out, at, load(out, at, lanes) + term * (weight * error))
