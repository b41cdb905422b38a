"""Square tiles of a matrix in registers, as tuples of column vectors.

On the diagonal of a symmetric matrix, the first vectors hold the products of `_CORNER` in place of as many columns as
they are wide.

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
OPTIONAL_COLUMNS = (10, 12)
# The lanes to multiply for every product of two of eight numbers; the first halves of the first three serve for four.
# Eight columns would not leave enough of AVX2's 16 registers, and only one of these shuffles crosses a half.
_SAME, _NEXT, _OPPOSITE = (tuple(k - k % 4 + (k + turn) % 4 for k in range(8)) for turn in range(3))
_ACROSS = _SAME[4:] + _NEXT[:4]
_CORNER = (_SAME, _SAME), (_SAME, _NEXT), (_SAME, _OPPOSITE), (_ACROSS, _SAME), (_ACROSS, _OPPOSITE)


@intrinsic
def tile_lanes(_: Any, lanes: Any) -> Any:
    """The lanes of a tile of a table with these."""
    kind = types.UniTuple(types.int64, min(len(lanes), TILE))
    return kind(lanes), lambda context, *_: context.get_value_type(kind)(None)


def _corner(width: int) -> list[tuple[Any, Any]]:
    """`_CORNER` for a diagonal tile of this width."""
    return [(first[:width], second[:width]) for first, second in _CORNER if max(first[:width]) < width]


def _zero_tile(diagonal: bool) -> Any:
    @intrinsic
    def zero(_: Any, array: Any, lanes: Any) -> Any:
        width = len(lanes)
        corner = [len(first) for first, _ in _corner(width) if diagonal]
        widths = corner + [width] * (width - max(corner, default=0))
        tile = types.Tuple([Vector(array.dtype, each) for each in widths])

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return context.make_tuple(builder, tile, [column.llvm(None) for column in tile])

        return tile(array, lanes), emit

    return zero


zero_tile, zero_diagonal_tile = _zero_tile(diagonal=False), _zero_tile(diagonal=True)


def _parts(tile: Any) -> tuple[list[tuple[Any, Any]], range]:
    """The corner of a type of tile, and its whole columns, which are its last vectors."""
    width = tile[-1].width
    return ([], range(width)) if len(tile) == width else (_corner(width), range(tile[0].width, width))


def _for_columns(builder: Any, columns: range, count: Any, emit: Callable[[int], None]) -> None:
    """Call `emit` for each of `columns`, under branches that skip most of those from `count` on."""
    last = next((k for k in OPTIONAL_COLUMNS if k in columns[1:]), columns.stop)
    for k in range(columns.start, last):
        emit(k)
    if last < columns.stop:
        with builder.if_then(builder.icmp_signed(">", count, count.type(last))):
            _for_columns(builder, range(last, columns.stop), count, emit)


@intrinsic
def add_outer(_: Any, array: Any, offset: Any, vector: Any, tile: Any, count: Any) -> Any:
    """`tile` plus the outer product of `vector` and `array[offset:]`, in its first `count` columns at least."""
    corner, columns = _parts(tile)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = emit_address(context, builder, signature, args)
        slots = [cgutils.alloca_once_value(builder, column) for column in cgutils.unpack_tuple(builder, args[3])]

        def add(slot: Any, first: Any, second: Any) -> None:
            builder.store(builder.fadd(builder.load(slot), builder.fmul(first, second, flags=FAST), flags=FAST), slot)

        other = emit_load(builder, vector.llvm, start)
        for slot, (first, second) in zip(slots, corner, strict=False):
            add(slot, emit_shuffle(builder, args[2], args[2], first), emit_shuffle(builder, other, other, second))
        # The shift gives zero. It hides that `vector` may hold these very scalars, which LLVM would then get by
        # shuffles, at twice the cost of loading them again.
        size = context.make_array(array)(context, builder, args[0]).nitems
        scalars = builder.gep(start, [builder.lshr(size, size.type(62))])

        def add_column(k: int) -> None:
            scale = emit_splat(builder, vector.llvm, builder.load(builder.gep(scalars, [INT(k)])))
            add(slots[k - columns.stop], args[2], scale)

        _for_columns(builder, columns, args[4], add_column)
        return context.make_tuple(builder, tile, [builder.load(slot) for slot in slots])

    return tile(array, offset, vector, tile, types.int64), emit


@intrinsic
def store_packed(_: Any, array: Any, offset: Any, column: Any, tile: Any, count: Any) -> Any:
    """Write the first `count` columns at least, of a tile that starts at `column` and `array[offset]`.

    A diagonal tile spills over into the top of each next column, so it is stored before the tiles above it.
    """
    corner, columns = _parts(tile)
    places = {
        (min(pair), max(pair)): (number, lane)
        for number, lanes in enumerate(corner)
        for lane, pair in enumerate(zip(*lanes, strict=True))
    }

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start, vectors = emit_address(context, builder, signature, args), cgutils.unpack_tuple(builder, args[3])

        def address(row: int, k: int) -> Any:
            skipped = builder.mul(args[2], args[2].type(k))
            return builder.gep(start, [builder.add(skipped, args[2].type(k * (k + 1) // 2 + row))])

        for place, (number, lane) in places.items():
            builder.store(builder.extract_element(vectors[number], INT(lane)), address(*place))
        _for_columns(builder, columns, args[4], lambda k: emit_store(builder, vectors[k - columns.stop], address(0, k)))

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
