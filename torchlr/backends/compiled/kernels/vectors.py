"""A SIMD vector type for Numba.

Numba's own vectoriser gives up on loops as short as a rank. These are LLVM's generic vectors, which it lowers to
whatever the processor has. A vector is as wide as the tuple `lanes` is long. Offsets are widened to 64 bits, and are
neither checked nor wrapped around.
"""

import operator
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from llvmlite.binding import get_host_cpu_name
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

FAST = ("contract", "nsz")  # given leave to reorder sums, LLVM chains them, and each term waits for the last
INT = ir.IntType(32)
AWAITS_FEW = get_host_cpu_name() != "znver5"
"""Whether the first-level cache can await few lines at once, so that distant requests are better left to the second."""


class Vector(types.Type):
    """`width` floats."""

    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), self.width)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def emit_address(context: Any, builder: Any, signature: Any, args: Any, offset: int = 1) -> Any:
    """The address of `args[0][args[offset]]`."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[offset], signature.args[offset], types.int64)])


def emit_shuffle(builder: Any, first: Any, second: Any, lanes: Any) -> Any:
    """These lanes of the two vectors, laid end to end."""
    lanes = list(lanes)
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT, len(lanes)), lanes))


def emit_splat(builder: Any, kind: Any, scalar: Any) -> Any:
    """A scalar in every lane."""
    first = builder.insert_element(kind(None), scalar, INT(0))
    return emit_shuffle(builder, first, first, [0] * kind.count)


def emit_load(builder: Any, kind: Any, address: Any) -> Any:
    return builder.load(builder.bitcast(address, kind.as_pointer()), align=4)


def emit_store(builder: Any, value: Any, address: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=4)


@intrinsic
def get(_: Any, array: Any, offset: Any) -> Any:
    """`array[offset]`, without the test for a negative offset."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(emit_address(context, builder, signature, args))

    return array.dtype(array, offset), emit


@intrinsic
def load(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """`array[offset : offset + len(lanes)]`."""
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return emit_load(builder, vector.llvm, emit_address(context, builder, signature, args))

    return vector(array, offset, lanes), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write `vector` to `array[offset:]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        emit_store(builder, args[2], emit_address(context, builder, signature, args))

    return types.void(array, offset, vector), emit


def _transposed(builder: Any, vectors: list[Any]) -> list[Any]:
    """Four vectors, with the square that they form in each four lanes transposed."""
    width = vectors[0].type.count

    def mixed(first: int, second: int, pattern: tuple[int, ...]) -> Any:
        lanes = (quad + k % 4 + k // 4 * width for quad in range(0, width, 4) for k in pattern)
        return emit_shuffle(builder, vectors[first], vectors[second], lanes)

    vectors = [mixed(k, k + 1, pattern) for k in (0, 2) for pattern in ((0, 4, 1, 5), (2, 6, 3, 7))]
    return [mixed(k, k + 2, pattern) for k in (0, 1) for pattern in ((0, 1, 4, 5), (2, 3, 6, 7))]


def _row_addresses(context: Any, builder: Any, signature: Any, args: Any, count: int) -> list[Any]:
    start = emit_address(context, builder, signature, args)
    return [builder.gep(start, [builder.mul(args[2], args[2].type(row))]) for row in range(count)]


@intrinsic
def load_columns(_: Any, array: Any, offset: Any, step: Any, lanes: Any) -> Any:
    """Four columns of the matrix whose `len(lanes)` rows are `step` apart from `array[offset]` on."""
    columns, quad = types.UniTuple(Vector(array.dtype, len(lanes)), 4), Vector(array.dtype, 4).llvm

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = [emit_load(builder, quad, row) for row in _row_addresses(context, builder, signature, args, len(lanes))]
        while len(rows) > 4:
            pairs = [(rows[k], rows[k + 4]) for k in range(len(rows)) if not k & 4]
            rows = [emit_shuffle(builder, *pair, range(2 * pair[0].type.count)) for pair in pairs]
        return context.make_tuple(builder, columns, _transposed(builder, rows))

    return columns(array, offset, types.int64, lanes), emit


@intrinsic
def store_columns(_: Any, array: Any, offset: Any, step: Any, columns: Any) -> Any:
    """The reverse of `load_columns`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        rows = _transposed(builder, cgutils.unpack_tuple(builder, args[3]))
        for row, address in enumerate(_row_addresses(context, builder, signature, args, columns.dtype.width)):
            part, first = rows[row % 4], row - row % 4
            emit_store(builder, emit_shuffle(builder, part, part, range(first, first + 4)), address)

    return types.void(array, offset, types.int64, columns), emit


def _prefetcher(locality: int) -> Any:
    @intrinsic
    def fetch(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            start = builder.bitcast(emit_address(context, builder, signature, args), cgutils.voidptr_t)
            kind = ir.FunctionType(ir.VoidType(), [start.type, INT, INT, INT])
            function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
            for byte in range(0, len(lanes) * array.dtype.bitwidth // 8, 64):
                builder.call(function, [builder.gep(start, [INT(byte)]), INT(0), INT(locality), INT(1)])

        return types.void(array, offset, lanes), emit

    return fetch


# Ask for the cache lines of an aligned `load`: into the first-level cache, or only into the second.
prefetch, prefetch_far = _prefetcher(3), _prefetcher(2)


@intrinsic
def zeros(_: Any, array: Any, lanes: Any) -> Any:
    """The zero vector of `array`'s dtype."""
    vector = Vector(array.dtype, len(lanes))
    return vector(array, lanes), lambda *_: vector.llvm(None)


@intrinsic
def pack(_: Any, array: Any, scalars: Any) -> Any:
    """The vector of a tuple of numbers, in `array`'s dtype."""
    vector = Vector(array.dtype, len(scalars))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = vector.llvm(None)
        for k, scalar in enumerate(cgutils.unpack_tuple(builder, args[1])):
            value = builder.insert_element(value, context.cast(builder, scalar, scalars[k], array.dtype), INT(k))
        return value

    return vector(array, scalars), emit


@intrinsic
def lane(_: Any, vector: Any, position: Any) -> Any:
    """One element of a vector."""
    return vector.dtype(vector, types.int64), lambda context, builder, signature, args: builder.extract_element(*args)


def _in_one_register(context: Any, builder: Any, value: Any) -> Any:
    """The sum of the registers that hold `value`: one chain, so that products are added as they are made."""
    bits = 512 if "+avx512f" in context.codegen().magic_tuple()[2] else 256
    width = min(value.type.count, bits // (32 if isinstance(value.type.element, ir.FloatType) else 64))
    pieces = (emit_shuffle(builder, value, value, range(k, k + width)) for k in range(0, value.type.count, width))
    return reduce(partial(builder.fadd, flags=FAST), pieces)


def _halved(builder: Any, value: Any, width: int) -> Any:
    """`value` with its halves added until it is `width` wide."""
    while (half := value.type.count // 2) >= width:
        halves = (emit_shuffle(builder, value, value, range(start, start + half)) for start in (0, half))
        value = builder.fadd(*halves)
    return value


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of a vector's elements."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.extract_element(_halved(builder, _in_one_register(context, builder, args[0]), 1), INT(0))

    return vector.dtype(vector), emit


def _merged(builder: Any, first: Any, second: Any, bit: int) -> Any:
    """The sums of lanes that differ in this bit: the first vector's where it is clear, and the second's where set."""
    width = first.type.count
    kept = [width + k if k & bit else k for k in range(width)]
    return builder.fadd(*(emit_shuffle(builder, first, second, (k ^ flip for k in kept)) for flip in (0, bit)))


@intrinsic
def totals(_: Any, vectors: Any) -> Any:
    """The vector of the `total` of each of four vectors, at three operations each."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        a, b, c, d = (_in_one_register(context, builder, value) for value in cgutils.unpack_tuple(builder, args[0]))
        return _halved(builder, _merged(builder, _merged(builder, a, c, 2), _merged(builder, b, d, 2), 1), 4)

    return Vector(vectors[0].dtype, 4)(vectors), emit


@intrinsic
def larger(_: Any, first: Any, second: Any) -> Any:
    """The larger of each two elements."""
    return first(first, second), lambda context, builder, _, args: builder.select(
        builder.fcmp_ordered(">", *args), *args
    )


@intrinsic
def root(_: Any, vector: Any) -> Any:
    """The square root of each element."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind, name = ir.FunctionType(vector.llvm, [vector.llvm]), f"llvm.sqrt.v{vector.width}f{vector.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

    return vector(vector), emit


@intrinsic
def clip(_: Any, vector: Any, limit: Any) -> Any:
    """The vector, with no element further than `limit` from zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        high = emit_splat(builder, vector.llvm, args[1])
        value = builder.select(builder.fcmp_ordered(">", args[0], high), high, args[0])
        return builder.select(builder.fcmp_ordered("<", value, builder.fneg(high)), builder.fneg(high), value)

    return vector(vector, vector.dtype), emit


def _divide(builder: Any, top: Any, bottom: Any, flags: Any) -> Any:
    """`top / bottom`, and zero where `bottom` is negligible: padding, empty rows, dead columns and spent pivots."""
    least = 1e-23 if isinstance(top.type.element, ir.FloatType) else 1e-185
    large = builder.fcmp_ordered(">", bottom, top.type([least] * top.type.count))
    return builder.select(large, builder.fdiv(top, bottom, flags=flags), top.type(None))


def _define(symbol: Any, instruction: Any) -> None:
    """Give vectors an operator, whose second operand is a vector or a scalar."""

    @type_callable(symbol)
    def typing(context: Any) -> Any:
        return lambda first, second: first if isinstance(first, Vector) else None

    @lower_builtin(symbol, Vector, Vector)
    @lower_builtin(symbol, Vector, types.Number)
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        (vector, kind), other = signature.args, args[1]
        if not isinstance(kind, Vector):
            other = emit_splat(builder, vector.llvm, context.cast(builder, other, kind, vector.dtype))
        return instruction(builder, args[0], other, flags=FAST)


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, _divide)
