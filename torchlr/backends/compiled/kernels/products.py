"""The products that make up a row's normal equations, arranged so that few vector operations yield them all.

An entry brings a table row f and a value y, and adds f f^T and y f to the equations. Both are summed in registers,
as vectors of eight products whose operands take one load or one shuffle. `places` says where each product belongs.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchlr.backends.compiled.kernels.arguments import TILE
from torchlr.backends.compiled.kernels.vectors import (
    FAST,
    INT,
    Vector,
    emit_address,
    emit_load,
    emit_shuffle,
    emit_splat,
    emit_store,
)

Operand = tuple[int, ...]
"""The element of f in each of eight lanes, or `_VALUE`."""
_VALUE = -1


def _turned(first: int, turn: int) -> Operand:
    return tuple(first + (k + turn) % 4 for k in range(4))


def _of_two(k: int) -> list[tuple[Operand, Operand]]:
    """The products among y and two elements from k on."""
    return [((k, k + 1) * 4, (k, k + 1, k + 1, k) + (_VALUE,) * 4)]


def _of_four(k: int) -> list[tuple[Operand, Operand]]:
    twice = _turned(k, 0) * 2
    return [(twice, _turned(k, 0) + (_VALUE,) * 4), (twice, _turned(k, 1) + _turned(k, 2))]


def _of_eight(k: int) -> list[tuple[Operand, Operand]]:
    same, following, opposite = (_turned(k, turn) + _turned(k + 4, turn) for turn in range(3))
    across = same[4:] + following[:4]  # the only shuffle that crosses a half of the register
    return [
        (same, same),
        (same, following),
        (same, opposite),
        (across, same),
        (across, opposite),
        (same, (_VALUE,) * 8),
    ]


def _between(count: int) -> list[tuple[Operand, Operand]]:
    """The products of the first eight elements with the next `count`."""
    return [(tuple(range(8)), (8 + k,) * 8) for k in range(count)]


_BY_WIDTH = {
    0: _between(8),  # a block off the diagonal
    4: _of_four(0),
    8: _of_eight(0),
    10: _of_eight(0) + _between(2) + _of_two(8),
    12: _of_eight(0) + _between(4) + _of_four(8),  # the widest whose sums fit in AVX2's registers
    16: _of_eight(0) + _of_eight(8),  # two blocks on the diagonal
}


def width_for(rank: int) -> tuple[int, ...]:
    """A tuple as long as the columns that one pass over the entries takes."""
    return (0,) * next((width for width in _BY_WIDTH if rank <= width), TILE)


@cache
def places(rank: int) -> np.ndarray:
    """For each sum, its place in the right-hand side followed by the packed matrix.

    Column k of that matrix, down to its diagonal, starts at k (k + 1) / 2. Sums of the padding get the place after all.
    The passes along the diagonal come first, and then those for the blocks above it, column by column.
    """
    width, found = len(width_for(rank)), []
    passes = [(width, column, column + 8) for column in range(0, rank, width)]
    if width == TILE:
        passes += [(0, top, column) for column in range(8, rank, 8) for top in range(0, column, 8)]
    for kind, *starts in passes:
        for pair in (pair for operands in _BY_WIDTH[kind] for pair in zip(*operands, strict=True)):
            i, j = sorted(k if k == _VALUE else starts[k // 8] + k % 8 for k in pair)
            found.append(rank * (rank + 3) // 2 if j >= rank else j if i == _VALUE else rank + j * (j + 1) // 2 + i)
    return np.array(found, np.int32)


@intrinsic
def zero_sums(_: Any, table: Any, width: Any) -> Any:
    """The sums for a `width_for` some rank; or, for an empty tuple, for a block off the diagonal."""
    sums = types.UniTuple(Vector(table.dtype, 8), len(_BY_WIDTH[len(width)]))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_value_type(sums)(None)

    return sums(table, width), emit


@intrinsic
def add_products(_: Any, table: Any, first: Any, second: Any, value: Any, weight: Any, width: Any, sums: Any) -> Any:
    """`sums` plus an entry's weighted products. Eight elements of f are at `table[first]`, and the rest at `second`."""
    kind = sums.dtype.llvm

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        starts = [emit_address(context, builder, signature, args, offset=k) for k in (1, 2)]
        value, weight = (emit_splat(builder, kind, scalar) for scalar in args[3:5])

        @cache
        def repeated(start: int, size: int) -> Any:
            address = builder.gep(starts[start // 8], [INT(start % 8)])
            loaded = emit_load(builder, ir.VectorType(kind.element, size), address)
            return emit_shuffle(builder, loaded, loaded, (k % size for k in range(8)))

        def operand(lanes: Operand) -> Any:
            own = {k for k in lanes if k != _VALUE}
            if not own:
                return value
            size = next(size for size in (1, 2, 4, 8) if len({k // size for k in own}) == 1)
            start = min(own) // size * size
            picks = (8 + lane if k == _VALUE else k - start + lane // size * size for lane, k in enumerate(lanes))
            return emit_shuffle(builder, repeated(start, size), value, picks)

        totals = []
        for (one, other), total in zip(_BY_WIDTH[len(width)], cgutils.unpack_tuple(builder, args[6]), strict=True):
            product = builder.fmul(builder.fmul(operand(one), weight), operand(other), flags=FAST)
            totals.append(builder.fadd(total, product, flags=FAST))
        return context.make_tuple(builder, sums, totals)

    return sums(table, first, second, table.dtype, table.dtype, width, sums), emit


@intrinsic
def store_sums(_: Any, array: Any, offset: Any, sums: Any, adds: Any) -> Any:
    """Write the sums to `array[offset:]`, or add them to it. Return the offset after them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = emit_address(context, builder, signature, args)
        with builder.if_else(args[3]) as branches:
            for branch, adding in zip(branches, (True, False), strict=True):
                with branch:
                    for k, total in enumerate(cgutils.unpack_tuple(builder, args[2])):
                        address = builder.gep(start, [INT(8 * k)])
                        if adding:
                            total = builder.fadd(total, emit_load(builder, total.type, address))
                        emit_store(builder, total, address)
        return builder.add(args[1], args[1].type(8 * len(sums)))

    return types.int64(array, types.int64, sums, types.boolean), emit
