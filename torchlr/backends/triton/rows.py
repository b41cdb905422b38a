"""Triton kernels over sampled entries. Real data only; every offset is 64 bits wide.

The entries of a batch are sorted by row. Entry e holds the measurement y[e] = weights[e] X[row, index[e]]. `own` and
`fixed` are the factors of the rows and of the columns, flattened to (B * rows, rank) and (B * cols, rank).

A program does one task, a line (row, begin, end, first, last) of `tasks`: it sums over the entries `begin` to `end`,
and adds the partial sums `first` to `last`, which an earlier launch made from the pieces of a long row. Nothing is
added atomically, so results are reproducible.

Only WIDTH and BLOCK are known at compile time, so that one binary serves every rank up to WIDTH and every option.
"""

import triton
import triton.language as tl

from torchlr.backends.triton.tiles import column, element, kernel


@triton.jit
def _task(tasks: tl.tensor) -> tuple:
    task = tl.program_id(0).to(tl.int64)
    line = tasks + 5 * task
    return task, tl.load(line), tl.load(line + 1), tl.load(line + 2), tl.load(line + 3), tl.load(line + 4)


@triton.jit
def _gather(table: tl.tensor, rows: tl.tensor, live: tl.tensor, lanes: tl.tensor, width: tl.tensor) -> tl.tensor:
    """The elements `lanes` of the table's `rows`, and zeros for rows that are not `live` and lanes past its width."""
    inside = live[:, None] & (lanes < width)[None, :]
    return tl.load(table + rows[:, None] * width + lanes[None, :], mask=inside, other=0.0)


@kernel
def solve_rows(
    tasks: tl.tensor, index: tl.tensor, y: tl.tensor, weights: tl.tensor, weighted: tl.int32,
    own: tl.tensor, fixed: tl.tensor, rows: tl.int64, cols: tl.int64, rank: tl.int32,
    precision: tl.tensor, precision_by_problem: tl.int64, precision_by_row: tl.int64,
    precision_down: tl.int64, precision_across: tl.int64, diagonal: tl.int32,
    covariance: tl.tensor, weight_sums: tl.tensor, has_covariance: tl.int32,
    linear: tl.tensor, linear_by_problem: tl.int64, linear_by_row: tl.int64, linear_across: tl.int64,
    partial: tl.tensor, partial_loss: tl.tensor, on_pieces: tl.int32, out: tl.tensor, loss: tl.tensor,
    inflation: tl.float32, tiny: tl.float32, WIDTH: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Form a row's normal equations in one pass over its entries, and solve them exactly.

    With `on_pieces` it only stores the equations, as a (rank + 1, rank) matrix in `partial`. `loss` is that of `own`.
    The diagonal grows by the share `inflation`, so that a row with too few entries stays put where they do not fix it.
    """
    task, row, begin, end, first, last = _task(tasks)
    problem = row // rows
    lanes = tl.arange(0, WIDTH)
    down, across = lanes[:, None], lanes[None, :]
    used = lanes < rank
    square = (down < rank) & (across < rank)
    x = tl.load(own + row * rank + lanes, mask=used, other=0.0)

    matrix = tl.zeros((WIDTH, WIDTH), x.dtype)
    descents = tl.zeros((BLOCK, WIDTH), x.dtype)
    squares = tl.zeros((BLOCK,), x.dtype)
    while begin < end:
        entries = begin + tl.arange(0, BLOCK)
        live = entries < end
        met = problem * cols + tl.load(index + entries, mask=live, other=0)
        weight = tl.load(weights + entries, mask=entries < end * weighted, other=1.0)
        design = _gather(fixed, met, live, lanes, rank) * weight[:, None]
        error = tl.load(y + entries, mask=live, other=0.0) - tl.sum(design * x[None, :], 1)
        squares += error * error
        descents += design * error[:, None]
        if x.dtype == tl.float32:
            matrix = tl.dot(tl.trans(design), design, matrix, input_precision="ieee")
        else:  # older releases of Triton have no product in double precision
            matrix += tl.sum(design[:, :, None] * design[:, None, :], 0)
        begin += BLOCK
    descent = tl.sum(descents, 0)
    total = tl.sum(squares, 0).to(tl.float64)

    size = (rank + 1) * rank
    while first < last:
        matrix += tl.load(partial + first * size + (down * rank + across), mask=square, other=0.0)
        descent += tl.load(partial + first * size + (rank * rank + lanes), mask=used, other=0.0)
        total += tl.load(partial_loss + first)
        first += 1

    if on_pieces != 0:
        tl.store(partial + task * size + (down * rank + across), matrix, mask=square)
        tl.store(partial + task * size + (rank * rank + lanes), descent, mask=used)
        tl.store(partial_loss + task, total)
    else:
        within = row - problem * rows
        precision += problem * precision_by_problem + within * precision_by_row
        stored = square & ((down - across) * diagonal == 0)
        penalty = tl.load(precision + (down * precision_down + across * precision_across), mask=stored, other=0.0)
        if has_covariance != 0:
            shared = tl.load(covariance + problem * rank * rank + (down * rank + across), mask=square, other=0.0)
            penalty += tl.load(weight_sums + row) * shared
        linear += problem * linear_by_problem + within * linear_by_row
        descent += tl.load(linear + lanes * linear_across, mask=used, other=0.0) - tl.sum(penalty * x[None, :], 1)
        matrix += penalty
        matrix = tl.where(down == across, matrix + inflation * matrix, matrix)
        tl.store(out + row * rank + lanes, x + _eliminate(matrix, descent, rank, tiny, lanes), mask=used)
        tl.store(loss + row, total)


@triton.jit
def _eliminate(matrix: tl.tensor, target: tl.tensor, rank: tl.tensor, tiny: tl.tensor, lanes: tl.tensor) -> tl.tensor:
    """Solve a semidefinite system by Gauss-Jordan elimination. An unknown whose pivot vanishes is zero."""
    inverses = tl.zeros_like(target)
    k = 0
    while k < rank:
        pivots = column(matrix, k, lanes)
        pivot = element(pivots, k, lanes)
        inverse = 1.0 / tl.where(pivot > tiny, pivot, float("inf"))
        multipliers = tl.where(lanes == k, 0.0, pivots * inverse)
        matrix -= multipliers[:, None] * pivots[None, :]  # past k, row k equals column k; the rest is not read again
        target -= multipliers * element(target, k, lanes)
        inverses = tl.where(lanes == k, inverse, inverses)
        k += 1
    return target * inverses


@kernel
def multiply_rows(
    tasks: tl.tensor, index: tl.tensor, y: tl.tensor, weights: tl.tensor, weighted: tl.int32,
    own: tl.tensor, fixed: tl.tensor, rows: tl.int64, cols: tl.int64, rank: tl.int32,
    table: tl.tensor, width: tl.int32, of_y: tl.int32, of_weights: tl.int32,
    limits: tl.tensor, clipped: tl.int32, squared: tl.int32,
    partial: tl.tensor, partial_loss: tl.tensor, out: tl.tensor, loss: tl.tensor,
    WIDTH: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """A row of E @ table, where E holds the weights times the errors target - weights (own fixed^T); and their loss.

    The target is y, the weights or zero. The elements of E may be clipped at their problem's limit, and then squared.
    `rank` and `width` may be anything, zero too: the grid's second axis runs over the table, WIDTH columns at a time.
    """
    task, row, begin, end, first, last = _task(tasks)
    problem = row // rows
    lanes = tl.arange(0, WIDTH)
    wanted = tl.program_id(1) * WIDTH + lanes
    limit = tl.load(limits + problem, mask=clipped != 0, other=0.0)

    terms = tl.zeros((BLOCK, WIDTH), limit.dtype)
    squares = tl.zeros((BLOCK,), limit.dtype)
    while begin < end:
        entries = begin + tl.arange(0, BLOCK)
        live = entries < end
        met = problem * cols + tl.load(index + entries, mask=live, other=0)
        weight = tl.where(live, tl.load(weights + entries, mask=entries < end * weighted, other=1.0), 0.0)
        error = tl.where(of_weights != 0, weight, tl.load(y + entries, mask=entries < end * of_y, other=0.0))
        done = 0
        while done < rank:
            x = tl.load(own + row * rank + (done + lanes), mask=done + lanes < rank, other=0.0)
            error -= weight * tl.sum(_gather(fixed, met, live, done + lanes, rank) * x[None, :], 1)
            done += WIDTH
        squares += error * error
        error *= weight
        error = tl.where(clipped != 0, tl.minimum(tl.maximum(error, -limit), limit), error)
        error = tl.where(squared != 0, error * error, error)
        terms += _gather(table, met, live, wanted, width) * error[:, None]
        begin += BLOCK
    image = tl.sum(terms, 0)
    total = tl.sum(squares, 0).to(tl.float64)

    while first < last:
        image += tl.load(partial + first * width + wanted, mask=wanted < width, other=0.0)
        total += tl.load(partial_loss + first)
        first += 1
    tl.store(out + task * width + wanted, image, mask=wanted < width)
    tl.store(loss + task, total, mask=tl.program_id(1) == 0)


@kernel
def sample_entries(
    left: tl.tensor, right: tl.tensor, n1: tl.int64, n2: tl.int64, rank: tl.int32,
    rows: tl.tensor, cols: tl.tensor, index_by_problem: tl.int64, count: tl.int64, total: tl.int64, out: tl.tensor,
    WIDTH: tl.constexpr, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Each problem's `count` entries (rows, cols) of left right^T, in any order and at any rank."""
    entries = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    live = entries < total
    problem = entries // count
    place = entries + problem * (index_by_problem - count)
    i = problem * n1 + tl.load(rows + place, mask=live, other=0)
    j = problem * n2 + tl.load(cols + place, mask=live, other=0)
    terms = tl.zeros((BLOCK, WIDTH), out.dtype.element_ty)
    done = 0
    while done < rank:
        lanes = done + tl.arange(0, WIDTH)
        terms += _gather(left, i, live, lanes, rank) * _gather(right, j, live, lanes, rank)
        done += WIDTH
    tl.store(out + entries, tl.sum(terms, 1), mask=live)
