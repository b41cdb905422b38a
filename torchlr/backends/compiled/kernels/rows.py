"""Loops over the rows `first` to `last` of a sparse matrix, and the steps that the solving kernels share."""

from typing import Any

import numpy as np

# Numba's stubs count an intrinsic's typing context among its arguments.
# mypy: disable-error-code="call-arg, var-annotated"
from torchlr.backends.compiled.kernels.arguments import TILE, Matrix, Tables
from torchlr.backends.compiled.kernels.compiler import compiled, inlined
from torchlr.backends.compiled.kernels.vectors import (
    AWAITS_FEW,
    clip,
    get,
    lane,
    larger,
    load,
    pack,
    prefetch,
    prefetch_far,
    root,
    store,
    total,
    totals,
    zeros,
)

_FAR, _NEAR = 160, 8  # cache lines: enough to cover the latency of memory, and of the second-level cache
_ROWS_AHEAD, _ENTRIES_AHEAD = 16, 256  # the same for what is read in order
_RUN = (0,) * 64  # the entries that are asked for at the start of a row
CACHED = 2**11  # reals of a table that stay in the first-level cache between two loops
FOUR = (0, 0, 0, 0)


@inlined
def weight_of(weights: Any, matrix: Matrix, row: int, entry: int) -> Any:
    """The weight of an entry, for `matrix.weights`. It is an argument so that the compiler sees where it is None."""
    if weights is None:
        return matrix.values.dtype.type(1)
    step = weights.line_step
    by_lines = get(weights.rows, row * step) * get(weights.columns, get(matrix.columns, entry) * step)
    return get(weights.entries, entry * weights.entry_step) * by_lines


@inlined
def four_weights(matrix: Matrix, row: int, entry: int) -> Any:
    """The vector of the weights of four entries."""
    weights = matrix.weights
    a, b = weight_of(weights, matrix, row, entry), weight_of(weights, matrix, row, entry + 1)
    c, d = weight_of(weights, matrix, row, entry + 2), weight_of(weights, matrix, row, entry + 3)
    return pack(matrix.values, (a, b, c, d))


@inlined
def row_of(matrix: Matrix, table: Any, entry: int, lanes: Any) -> Any:
    """The table row that an entry meets."""
    return load(table, get(matrix.columns, entry) * len(lanes), lanes)


@inlined
def four_rows(matrix: Matrix, table: Any, entry: int, lanes: Any) -> Any:
    """The table rows that four entries meet."""
    a, b = row_of(matrix, table, entry, lanes), row_of(matrix, table, entry + 1, lanes)
    return a, b, row_of(matrix, table, entry + 2, lanes), row_of(matrix, table, entry + 3, lanes)


@inlined
def _combined(rows: Any, factors: Any) -> Any:
    """The sum of four table rows, each times its lane of `factors`."""
    return (
        rows[0] * lane(factors, 0)
        + rows[1] * lane(factors, 1)
        + rows[2] * lane(factors, 2)
        + rows[3] * lane(factors, 3)
    )


@inlined
def look_ahead(matrix: Matrix, row: int, lanes: Any) -> int:
    """How many entries ahead a pass over this row is to `fetch`, without leaving the matrix.

    It also asks for the entries of later rows, as the processor's own prefetcher falls behind among so many requests.
    """
    end, vectors = get(matrix.start, row + 1), (len(lanes) + TILE - 1) // TILE
    prefetch(matrix.columns, end + _ENTRIES_AHEAD + _FAR, _RUN)
    prefetch(matrix.values, end + _ENTRIES_AHEAD, _RUN)
    return min(_FAR // vectors, len(matrix.columns) - end)


@inlined
def fetch(matrix: Matrix, table: Any, entry: int, ahead: int, lanes: Any) -> None:
    """Ask for the table rows of later entries: in two stages, if the first-level cache can await few lines at once."""
    if AWAITS_FEW and len(lanes) <= TILE:  # a second request for each line of a wide row costs more than it saves
        prefetch_far(table, get(matrix.columns, entry + ahead) * len(lanes), lanes)
        ahead = min(ahead, _NEAR)
    prefetch(table, get(matrix.columns, entry + ahead) * len(lanes), lanes)


@inlined
def own_row(tables: Tables, row: int, lanes: Any) -> Any:
    """A row of the rows' own factor. It asks for a later one."""
    prefetch(tables.own, (row + _ROWS_AHEAD) * len(lanes), lanes)
    return load(tables.own, row * len(lanes), lanes)


@inlined
def pass_over(
    matrix: Matrix, tables: Tables, row: int, x: Any, predicts: bool, data: Any, limit: Any, squared: bool, lanes: Any,
    basis: Any,
) -> Any:  # fmt: skip
    """Weighted sums over a row's entries, of which the compiler drops those that are not used.

    With f the table row that an entry meets, its error e is data * value, less f x if the pass `predicts`. The sums
    are those of e^2, and of e times the entry's row of the `basis`: a table, its lanes, and whether it is not f's. Last
    come two vectors, which hold parts of the sum of the roots of the weighted e^2, and candidates for the largest of
    those. In the second sum the weighted errors are clipped at `limit`, and perhaps `squared`.
    """
    table, slope, (summed, width, differs) = tables.other, data * matrix.scale, basis
    entry, end, ahead = get(matrix.start, row), get(matrix.start, row + 1), look_ahead(matrix, row, lanes)
    squares, peaks, image = zeros(table, FOUR), zeros(table, FOUR), zeros(table, width)
    moduli = squares
    while entry + 4 <= end:  # four inner products are summed in the time of two
        for later in range(entry, entry + 4):
            fetch(matrix, summed, later, ahead, width)
        if predicts and differs:
            for later in range(entry, entry + 4):
                fetch(matrix, table, later, ahead, lanes)
        errors = load(matrix.values, entry, FOUR) * slope
        if predicts:
            a, b, c, d = four_rows(matrix, table, entry, lanes)
            errors = errors - totals((a * x, b * x, c * x, d * x))
        weighted = four_weights(matrix, row, entry) * errors
        squares, peaks, e = squares + weighted * errors, larger(peaks, weighted * errors), clip(weighted, limit)
        moduli = moduli + root(weighted * errors)
        if squared:
            e = e * e
        image = image + _combined(four_rows(matrix, summed, entry, width), e)
        entry += 4
    loss = total(squares)
    while entry < end:
        fetch(matrix, summed, entry, ahead, width)
        if predicts and differs:
            fetch(matrix, table, entry, ahead, lanes)
        error, weight = get(matrix.values, entry) * slope, weight_of(matrix.weights, matrix, row, entry)
        if predicts:
            error -= total(row_of(matrix, table, entry, lanes) * x)
        square = pack(table, (weight * error * error, 0, 0, 0))
        loss, moduli, peaks = loss + lane(square, 0), moduli + root(square), larger(peaks, square)
        clipped = lane(clip(zeros(table, FOUR) + weight * error, limit), 0)
        image = image + row_of(matrix, summed, entry, width) * (clipped * clipped if squared else clipped)
        entry += 1
    return loss, image, (moduli, peaks)


@compiled
def residual_product(
    first: int, last: int, lanes: Any, matrix: Matrix, tables: Tables, loss: Any, data: Any, limits: Any, squared: bool,
    basis: Any,
) -> None:  # fmt: skip
    """Sum the rows of the `basis` that each row meets, times its errors: see `pass_over`. Each problem has a limit."""
    for row in range(first, last):
        limit = get(limits, row // tables.rows if len(limits) > 1 else 0)
        if len(tables.own):
            x = own_row(tables, row, lanes)
            loss[row], image, _ = pass_over(matrix, tables, row, x, True, data, limit, squared, lanes, basis)
        else:  # in a loop of its own, a wide table row need not wait in registers for its error
            x = zeros(loss, lanes)
            loss[row], image, _ = pass_over(matrix, tables, row, x, False, data, limit, squared, lanes, basis)
        store(tables.out, row * len(basis[1]), image)


@compiled
def squared_errors(
    first: int, last: int, lanes: Any, matrix: Matrix, tables: Tables, sums: Any, moduli: Any, largest: Any
) -> None:
    """Each row's weighted squared errors: their sum, that of their roots, and the largest."""
    one, no_limit, basis = sums.dtype.type(1), sums.dtype.type(np.inf), (tables.other, lanes, False)
    for row in range(first, last):
        x = own_row(tables, row, lanes)
        sums[row], _, (sizes, peaks) = pass_over(matrix, tables, row, x, True, one, no_limit, False, lanes, basis)
        moduli[row], peaks = total(sizes), larger(peaks, pack(sums, (lane(peaks, 2), lane(peaks, 3), 0, 0)))
        largest[row] = lane(peaks, 0) if lane(peaks, 0) > lane(peaks, 1) else lane(peaks, 1)


@compiled
def predict(lanes: Any, left: Any, right: Any, rows: Any, cols: Any, out: Any) -> None:
    """The entries (rows, cols) of left right^T, in their own order."""
    stride = len(lanes)
    for entry in range(len(out)):
        later = min(entry + _FAR // 2, len(out) - 1)
        prefetch_far(left, get(rows, later) * stride, lanes)
        prefetch_far(right, get(cols, later) * stride, lanes)
        out[entry] = total(load(left, get(rows, entry) * stride, lanes) * load(right, get(cols, entry) * stride, lanes))


@compiled
def take_squares(values: Any, order: Any, out: Any) -> None:
    """The squares of `values[order]`."""
    for entry in range(len(out)):
        prefetch_far(values, get(order, min(entry + _FAR, len(out) - 1)), (0,))
        out[entry] = get(values, get(order, entry)) ** 2


@compiled
def row_sums(first: int, last: int, lanes: Any, matrix: Matrix, tables: Tables, loss: Any) -> None:
    """Sum the table rows that each row meets, times its weights."""
    table = tables.other
    for row in range(first, last):
        entry, end = get(matrix.start, row), get(matrix.start, row + 1)
        image, ahead = zeros(table, lanes), look_ahead(matrix, row, lanes)
        while entry + 4 <= end:
            for later in range(entry, entry + 4):
                fetch(matrix, table, later, ahead, lanes)
            image = image + _combined(four_rows(matrix, table, entry, lanes), four_weights(matrix, row, entry))
            entry += 4
        while entry < end:
            fetch(matrix, table, entry, ahead, lanes)
            image = image + row_of(matrix, table, entry, lanes) * weight_of(matrix.weights, matrix, row, entry)
            entry += 1
        store(tables.out, row * len(lanes), image)


@compiled
def add_up(first: int, last: int, matrix: Matrix, parts: int, entries: Any, weight_sums: Any, squares: Any) -> None:
    """Each row's number of positive weights, their sum, and that of its values' weighted squares.

    A measurement that is held as several `parts` counts once.
    """
    for row in range(first, last):
        count, weights, power = 0, 0.0, 0.0
        for entry in range(get(matrix.start, row), get(matrix.start, row + 1)):
            weight, value = weight_of(matrix.weights, matrix, row, entry), matrix.scale * get(matrix.values, entry)
            count, weights, power = count + (weight > 0), weights + weight, power + weight * value * value
        entries[row], weight_sums[row], squares[row] = count / parts, weights / parts, power
