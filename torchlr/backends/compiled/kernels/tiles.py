"""Square tiles of a matrix in registers, as tuples of column vectors.

A symmetric matrix is stored packed: column k, down to its diagonal, starts at k (k + 1) / 2.
"""

from collections.abc import Callable
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchlr.backends.compiled.kernels.arguments import TILE
from torchlr.backends.compiled.kernels.vectors import (
    FAST,
    INT,
    Vector,
    emit_address,
    emit_exchange,
    emit_load,
    emit_shuffle,
    emit_splat,
    emit_store,
)

# The columns from each of these on are skipped where the rank ends before them. A branch costs less than two columns.
_OPTIONAL_COLUMNS = (10, 12)


@intrinsic
def tile_lanes(_: Any, lanes: Any) -> Any:
    """The lanes of a tile of a table with these."""
    kind = types.UniTuple(types.int64, min(len(lanes), TILE))
    return kind(lanes), lambda context, *_: context.get_value_type(kind)(None)


def _zero_tile(diagonal: bool) -> Any:
    @intrinsic
    def zero(_: Any, array: Any, lanes: Any) -> Any:
        width = len(lanes)
        short = width // 2 if diagonal and width * array.dtype.bitwidth >= 512 else 0
        tile = types.Tuple([Vector(array.dtype, short)] * short + [Vector(array.dtype, width)] * (width - short))

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return context.make_tuple(builder, tile, [column.llvm(None) for column in tile])

        return tile(array, lanes), emit

    return zero


# On the diagonal of a symmetric matrix the first columns need only their top half, at half of the cost.
zero_tile, zero_diagonal_tile = _zero_tile(diagonal=False), _zero_tile(diagonal=True)


def _for_columns(builder: Any, width: int, count: Any, emit: Callable[[int], None], first: int = 0) -> None:
    """Call `emit` for each column from `first`, under branches that skip most of those from `count` on."""
    last = next((k for k in _OPTIONAL_COLUMNS if first < k < width), width)
    for k in range(first, last):
        emit(k)
    if last < width:
        with builder.if_then(builder.icmp_signed(">", count, count.type(last))):
            _for_columns(builder, width, count, emit, last)


@intrinsic
def add_outer(_: Any, array: Any, offset: Any, vector: Any, tile: Any, count: Any) -> Any:
    """`tile` plus the outer product of `vector` and `array[offset:]`, in its first `count` columns at least."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        # The shift gives zero. It hides that `vector` may hold these very scalars, which LLVM would then get by
        # shuffles, at twice the cost of loading them again.
        start = builder.gep(emit_address(context, builder, signature, args), [builder.lshr(args[4], args[4].type(62))])
        slots = [cgutils.alloca_once_value(builder, column) for column in cgutils.unpack_tuple(builder, args[3])]

        def add(k: int) -> None:
            scale = emit_splat(builder, tile[k].llvm, builder.load(builder.gep(start, [INT(k)])))
            term = builder.fmul(emit_shuffle(builder, args[2], args[2], range(tile[k].width)), scale, flags=FAST)
            builder.store(builder.fadd(builder.load(slots[k]), term, flags=FAST), slots[k])

        _for_columns(builder, len(tile), args[4], add)
        return context.make_tuple(builder, tile, [builder.load(slot) for slot in slots])

    return tile(array, offset, vector, tile, types.int64), emit


@intrinsic
def store_packed(_: Any, array: Any, offset: Any, column: Any, tile: Any, count: Any) -> Any:
    """Write the first `count` columns at least, of a tile that starts at `column` and `array[offset]`.

    A diagonal tile spills over into the top of each next column, so it is stored before the tiles above it.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start, columns = emit_address(context, builder, signature, args), cgutils.unpack_tuple(builder, args[3])

        def write(k: int) -> None:
            skipped = builder.add(builder.mul(args[2], args[2].type(k)), args[2].type(k * (k + 1) // 2))
            emit_store(builder, columns[k], builder.gep(start, [skipped]))

        _for_columns(builder, len(tile), args[4], write)

    return types.void(array, offset, types.int64, tile, types.int64), emit


@intrinsic
def transpose(_: Any, source: Any, start: Any, step: Any, target: Any, offset: Any, stride: Any, lanes: Any) -> Any:
    """Copy the tile whose rows are `step` apart from `source[start]`, transposed, to rows that are `stride` apart."""
    width = len(lanes)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def addresses(first: int) -> list[Any]:
            base, gap = emit_address(context, builder, signature, args, first), args[first + 2]
            return [builder.gep(base, [builder.mul(gap, gap.type(k))]) for k in range(width)]

        rows = [emit_load(builder, Vector(source.dtype, width).llvm, address) for address in addresses(0)]
        for bit in (1 << level for level in range(width.bit_length() - 1)):  # swap this bit of the row and the column
            for k in (k for k in range(width) if not k & bit):
                rows[k], rows[k | bit] = emit_exchange(builder, rows[k], rows[k | bit], bit)
        for row, address in zip(rows, addresses(3), strict=True):
            emit_store(builder, row, address)

    return types.void(source, start, types.int64, target, offset, types.int64, lanes), emit
