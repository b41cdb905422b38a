"""Triton kernels for the r x r work that ends a sweep. In PyTorch it takes some eighty launches, and its SVD waits."""

import triton
import triton.language as tl

from torchlr.backends.triton.tiles import column, element, kernel

_MOST_SWEEPS = tl.constexpr(30)  # Jacobi's method converges quadratically: ten sweeps are many
_ORTHOGONAL = tl.constexpr(1e-28)  # the squared cosine at which two columns need no rotation in double precision
_FLOOR = tl.constexpr(2.0**-104)  # the square of the double precision


@triton.jit
def _cholesky(matrix: tl.tensor, rank: tl.tensor, jitter: tl.tensor, lanes: tl.tensor) -> tl.tensor:
    """`linalg.factors.cholesky`."""
    on_diagonal = lanes[:, None] == lanes[None, :]
    scale = tl.sum(tl.where(on_diagonal, matrix, 0.0), 1)
    top = tl.max(scale, 0)
    extra = tl.where(top > 0, jitter * scale + _FLOOR * top, 1.0)
    matrix += tl.where(on_diagonal, extra[:, None], 0.0)
    lower = tl.zeros_like(matrix)
    definite = top >= 0
    k = 0
    while k < rank:
        pivots = column(matrix, k, lanes)
        pivot = element(pivots, k, lanes)
        definite &= pivot > 0
        pivots = tl.where(lanes >= k, pivots, 0.0) / tl.sqrt(tl.where(definite, pivot, float("inf")))
        lower = tl.where(lanes[None, :] == k, pivots[:, None], lower)
        matrix -= pivots[:, None] * pivots[None, :]
        k += 1
    roots = tl.where(lanes < rank, tl.sqrt(scale + extra), 0.0)
    return tl.where(definite, lower, tl.where(on_diagonal, roots[:, None], 0.0))


@triton.jit
def _row(matrix: tl.tensor, k: tl.tensor, lanes: tl.tensor) -> tl.tensor:
    return tl.sum(tl.where(lanes[:, None] == k, matrix, 0.0), 0)


@triton.jit
def _jacobi(matrix: tl.tensor, scratch: tl.tensor, rank: tl.tensor, lanes: tl.tensor, WIDTH: tl.constexpr) -> tuple:
    """One-sided Jacobi: a rotation U that makes the columns of `matrix` U orthogonal, and their norms.

    Round d rotates each column j with column j xor d, which meets every pair once in a sweep. The columns pass
    through `scratch`, as a tile cannot be permuted in registers.
    """
    starts = scratch + lanes[:, None] * WIDTH
    rotation = tl.where(lanes[:, None] == lanes[None, :], 1.0, 0.0).to(tl.float64)
    rounds = 1
    while rounds < rank:
        rounds *= 2
    sweeps = 0
    moving = rank > 1
    while moving & (sweeps < _MOST_SWEEPS):
        turned = tl.zeros((WIDTH,), tl.int32)
        d = 1
        while d < rounds:
            tl.store(starts + lanes[None, :], matrix)
            tl.store(starts + WIDTH * WIDTH + lanes[None, :], rotation)
            tl.debug_barrier()
            partner = lanes ^ d
            is_low = lanes < partner
            # Both columns of a pair work out the angle, from the same numbers in the same order.
            low = tl.load(starts + tl.minimum(lanes, partner)[None, :])
            high = tl.load(starts + tl.maximum(lanes, partner)[None, :])
            other = tl.load(starts + WIDTH * WIDTH + partner[None, :])
            tl.debug_barrier()
            a, b, c = tl.sum(low * low, 0), tl.sum(high * high, 0), tl.sum(low * high, 0)
            turns = c * c > _ORTHOGONAL * a * b
            gap = (b - a) / 2
            length = tl.sqrt(gap * gap + c * c)
            tangent = c / tl.where(turns, tl.where(gap < 0, gap - length, gap + length), float("inf"))
            cosine = 1.0 / tl.sqrt(1.0 + tangent * tangent)
            sine = tl.where(is_low, -tangent, tangent) * cosine
            matrix = cosine[None, :] * matrix + sine[None, :] * tl.where(is_low[None, :], high, low)
            rotation = cosine[None, :] * rotation + sine[None, :] * other
            turned |= turns.to(tl.int32)
            d += 1
        moving = tl.max(turned, 0) > 0
        sweeps += 1
    return rotation, tl.sqrt(tl.sum(matrix * matrix, 0))


@triton.jit
def _places(values: tl.tensor, lanes: tl.tensor) -> tl.tensor:
    """Each value's place in descending order."""
    first, second = values[:, None], values[None, :]
    return tl.sum(((first > second) | ((first == second) & (lanes[:, None] < lanes[None, :]))).to(tl.int32), 0)


@kernel
def balance(
    left_gram: tl.tensor, right_gram: tl.tensor, rank: tl.int32, jitter: tl.float32, scratch: tl.tensor,
    to_left: tl.tensor, to_right: tl.tensor, values: tl.tensor, WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """One problem's changes of basis (rank, rank) and singular values, worked out in double precision.

    With the Gram matrices F F^T and G G^T, and F^T G = U S V^T, they are F^-T U sqrt(S) and F U / sqrt(S).
    `scratch` holds two float64 tiles for each problem.
    """
    problem = tl.program_id(0).to(tl.int64)
    lanes = tl.arange(0, WIDTH)
    square = (lanes[:, None] < rank) & (lanes[None, :] < rank)
    starts = problem * rank * rank + lanes[:, None] * rank
    first = tl.load(left_gram + starts + lanes[None, :], mask=square, other=0.0).to(tl.float64)
    first = _cholesky(first, rank, jitter, lanes)
    second = tl.load(right_gram + starts + lanes[None, :], mask=square, other=0.0).to(tl.float64)
    second = _cholesky(second, rank, jitter, lanes)

    product = tl.zeros_like(first)  # G^T F
    k = 0
    while k < rank:
        product += _row(second, k, lanes)[:, None] * _row(first, k, lanes)[None, :]
        k += 1
    product = tl.where(tl.abs(product) < float("inf"), product, 0.0)
    u, s = _jacobi(product, scratch + problem * (2 * WIDTH * WIDTH), rank, lanes, WIDTH)

    forward = tl.zeros_like(u)  # F U
    backward = u  # F^-T U, by back substitution
    k = rank - 1
    while k >= 0:
        forward += column(first, k, lanes)[:, None] * _row(u, k, lanes)[None, :]
        line = _row(first, k, lanes)
        solved = (_row(backward, k, lanes) / element(line, k, lanes))[None, :]
        backward = tl.where(lanes[:, None] == k, solved, backward - line[:, None] * solved)
        k -= 1

    place = _places(s, lanes)
    root = tl.sqrt(tl.maximum(s, _FLOOR * tl.max(s, 0)))[None, :]
    tl.store(to_left + starts + place[None, :], backward * root, mask=square)
    tl.store(to_right + starts + place[None, :], forward / root, mask=square)
    tl.store(values + problem * rank + place, s, mask=lanes < rank)


@kernel
def progress(
    old_left: tl.tensor, old_right: tl.tensor, new_left: tl.tensor, new_right: tl.tensor,
    left_step: tl.tensor, right_step: tl.tensor, rank: tl.int32,
    floor: tl.float32, growth: tl.float32, visible: tl.float32, moved: tl.tensor, change: tl.tensor,
    WIDTH: tl.constexpr,
) -> None:  # fmt: skip
    """`FactorPasses.progress` for one problem."""
    problem = tl.program_id(0).to(tl.int64)
    lanes = tl.arange(0, WIDTH)
    at, used = problem * rank + lanes, lanes < rank
    left, right = tl.load(old_left + at, mask=used, other=0.0), tl.load(old_right + at, mask=used, other=0.0)
    before = left * right
    after = tl.load(new_left + at, mask=used, other=0.0) * tl.load(new_right + at, mask=used, other=0.0)
    steps = tl.load(left_step + at, mask=used, other=0.0) * right
    steps += tl.load(right_step + at, mask=used, other=0.0) * left
    step, size = tl.sum(steps, 0), tl.sum(after, 0) + floor
    relative = tl.sqrt((step / tl.where(step > size, step, size)).to(tl.float64))
    matched = _places(before, lanes)[:, None] == _places(after, lanes)[None, :]
    least = tl.maximum(growth * tl.sum(tl.where(matched, before[:, None], 0.0), 0), visible * tl.max(after, 0))
    growing = tl.max((after > least).to(tl.int32), 0)
    tl.store(moved + problem, relative)
    tl.store(change + problem, relative + tl.where(growing > 0, float("inf"), 0.0))
