"""A SIMD vector type for Numba, holding one row of a factor in registers.

Numba's own vectoriser gives up on loops as short as a rank. These are LLVM's generic vectors, which it lowers to
whatever the processor has. The rank reaches the compiler as the length of a tuple, `lanes`, so that one cached
function serves every rank. Lanes past the rank hold zero.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

_FAST = ("contract", "reassoc", "nsz")
_INT = ir.IntType(32)
_CACHE_LINE = 64


class Vector(types.Type):
    """`count` floats, padded to a width that fills whole registers."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        self.width = max(4, 1 << (count - 1).bit_length()) if count <= 16 else -(-count // 16) * 16
        super().__init__(f"Vector({dtype}, {count})")

    @property
    def llvm(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.dtype.bitwidth == 32 else ir.DoubleType(), self.width)

    def mask(self, keep: Callable[[int], bool]) -> Any:
        return ir.Constant(ir.VectorType(ir.IntType(1), self.width), [keep(k) for k in range(self.width)])


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, vector.llvm)


def _call(builder: Any, name: str, returns: Any, args: list[Any], **flags: Any) -> Any:
    kind = ir.FunctionType(returns, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **flags)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """The address of `args[0][args[1]]`, with the offset widened to 64 bits."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.int64)])


def _lane(builder: Any, value: Any, lane: int) -> Any:
    """One lane of `value`, copied to every lane."""
    width = value.type.count
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INT, width), [lane] * width))


def _resized(builder: Any, value: Any, width: int) -> Any:
    """`value` cut or padded with zeros."""
    lanes = [min(k, value.type.count) for k in range(width)]
    return builder.shuffle_vector(value, value.type(None), ir.Constant(ir.VectorType(_INT, width), lanes))


def _splat(builder: Any, vector: Vector, scalar: Any) -> Any:
    return _lane(builder, builder.insert_element(vector.llvm(None), scalar, _INT(0)), 0)


def _suffix(vector: Vector) -> str:
    return f"v{vector.width}f{vector.dtype.bitwidth}"


def _load(builder: Any, vector: Vector, address: Any) -> Any:
    address = builder.bitcast(address, vector.llvm.as_pointer())
    inputs = [address, _INT(4), vector.mask(lambda k: k < vector.count), vector.llvm(None)]
    return _call(builder, f"llvm.masked.load.{_suffix(vector)}.p0", vector.llvm, inputs)


@intrinsic
def load(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """`array[offset : offset + len(lanes)]`."""
    vector = Vector(array.dtype, len(lanes))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _load(builder, vector, _address(context, builder, signature, args))

    return vector(array, offset, lanes), emit


def _store(builder: Any, vector: Vector, value: Any, address: Any) -> None:
    address = builder.bitcast(address, vector.llvm.as_pointer())
    inputs = [value, address, _INT(4), vector.mask(lambda k: k < vector.count)]
    _call(builder, f"llvm.masked.store.{_suffix(vector)}.p0", ir.VoidType(), inputs)


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write `vector` to `array[offset:]`, without its padding."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        _store(builder, vector, args[2], _address(context, builder, signature, args))

    return types.void(array, offset, vector), emit


def _prefetcher(locality: int) -> Any:
    @intrinsic
    def fetch(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
        size = len(lanes) * array.dtype.bitwidth // 8

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            start = builder.bitcast(_address(context, builder, signature, args), cgutils.voidptr_t)
            for byte in range(0, size, _CACHE_LINE):
                inputs = [builder.gep(start, [_INT(byte)]), _INT(0), _INT(locality), _INT(1)]
                _call(builder, "llvm.prefetch.p0", ir.VoidType(), inputs)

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
def dot(_: Any, first: Any, second: Any) -> Any:
    """The inner product of two vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = first.llvm.element
        inputs = [scalar(0.0), builder.fmul(*args, flags=_FAST)]
        return _call(builder, f"llvm.vector.reduce.fadd.{_suffix(first)}", scalar, inputs, fastmath=_FAST)

    return first.dtype(first, second), emit


def _divide(builder: Any, top: Any, bottom: Any, flags: Any = ()) -> Any:
    """`top / bottom`, and zero where `bottom` is negligible: padding, empty rows, dead columns and spent pivots."""
    zero, is_vector = top.type(None), isinstance(top.type, ir.VectorType)
    least = 1e-23 if isinstance(top.type.element if is_vector else top.type, ir.FloatType) else 1e-185
    limit = top.type([least] * top.type.count if is_vector else least)
    return builder.select(builder.fcmp_ordered(">", bottom, limit), builder.fdiv(top, bottom, flags=flags), zero)


def _define(symbol: Any, instruction: Any) -> None:
    """Give vectors an arithmetic operator, whose second operand is a vector or a scalar."""

    @intrinsic
    def lowered(_: Any, first: Any, second: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            other = args[1]
            if not isinstance(second, Vector):
                other = _splat(builder, first, context.cast(builder, other, second, first.dtype))
            return instruction(builder, args[0], other, flags=_FAST)

        return first(first, second), emit

    @overload(symbol)
    def typed(first, second):  # type: ignore[no-untyped-def]  # Numba wants both signatures the same
        return (lambda first, second: lowered(first, second)) if isinstance(first, Vector) else None


_define(operator.add, ir.IRBuilder.fadd)
_define(operator.sub, ir.IRBuilder.fsub)
_define(operator.mul, ir.IRBuilder.fmul)
_define(operator.truediv, _divide)


@intrinsic
def load_matrix(_: Any, array: Any, offset: Any, weight: Any, lanes: Any) -> Any:
    """P + weight E as a tuple of columns, for symmetric matrices P and E that follow each other at `offset`.

    Where the rank is little over half of the width, the first columns hold only their top half, at half the cost.
    """
    vector = Vector(array.dtype, len(lanes))
    half = vector.width // 2
    short = half if vector.width * vector.dtype.bitwidth >= 512 and vector.count <= 1.5 * half else 0
    kinds = [Vector(array.dtype, half)] * short + [vector] * (vector.count - short)
    matrix = types.Tuple(kinds)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, columns = _address(context, builder, signature, args), []
        for k, kind in enumerate(kinds):
            p, e = (_load(builder, kind, builder.gep(start, [_INT(at * len(lanes))])) for at in (k, len(lanes) + k))
            columns.append(builder.fadd(p, builder.fmul(e, _splat(builder, kind, args[2]), flags=_FAST), flags=_FAST))
        return context.make_tuple(builder, matrix, columns)

    return matrix(array, offset, array.dtype, lanes), emit


@intrinsic
def store_matrix(_: Any, array: Any, offset: Any, matrix: Any) -> Any:
    """Write the columns one after another, each at least down to the diagonal."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        start = _address(context, builder, signature, args)
        for k, column in enumerate(cgutils.unpack_tuple(builder, args[2])):
            _store(builder, matrix[k], column, builder.gep(start, [_INT(k * len(matrix))]))

    return types.void(array, offset, matrix), emit


@intrinsic
def add_outer(_: Any, array: Any, offset: Any, vector: Any, matrix: Any) -> Any:
    """`matrix` plus the outer product of `vector` and `array[offset:]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start, columns = _address(context, builder, signature, args), []
        for k, column in enumerate(cgutils.unpack_tuple(builder, args[3])):
            scale = _splat(builder, matrix[k], builder.load(builder.gep(start, [_INT(k)])))
            term = builder.fmul(_resized(builder, args[2], matrix[k].width), scale, flags=_FAST)
            columns.append(builder.fadd(column, term, flags=_FAST))
        return context.make_tuple(builder, matrix, columns)

    return matrix(array, offset, vector, matrix), emit


def _columns(builder: Any, matrix: Any, value: Any, vector: Vector) -> list[Any]:
    """The matrix's whole columns; a short one gets its lower part by symmetry."""
    stored, columns = cgutils.unpack_tuple(builder, value), []
    for k, kind in enumerate(matrix):
        column = _resized(builder, stored[k], vector.width)
        for j in range(kind.count, vector.count):
            column = builder.select(vector.mask(j.__eq__), _lane(builder, stored[j], k), column)
        columns.append(column)
    return columns


@intrinsic
def times(_: Any, matrix: Any, vector: Any) -> Any:
    """The product of a matrix and a vector."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total = vector.llvm(None)
        for k, column in enumerate(_columns(builder, matrix, args[0], vector)):
            total = builder.fadd(total, builder.fmul(column, _lane(builder, args[1], k), flags=_FAST), flags=_FAST)
        return total

    return vector(matrix, vector), emit


@intrinsic
def eliminate(_: Any, matrix: Any, target: Any, inflation: Any) -> Any:
    """Solve `matrix x = target` by Gauss-Jordan, with the diagonal times `inflation`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zero, one = target.llvm(None), target.llvm([1.0] * target.width)
        grow = _splat(builder, target, context.cast(builder, args[2], inflation, target.dtype))
        only = [target.mask(k.__eq__) for k in range(target.count)]
        pairs = zip(only, _columns(builder, matrix, args[0], target), strict=True)
        columns = [builder.select(mask, builder.fmul(column, grow), column) for mask, column in pairs]
        columns.append(args[1])
        inverses = zero
        for k, mask in enumerate(only):
            pivot = builder.extract_element(columns[k], _INT(k))
            inverse = _splat(builder, target, _divide(builder, builder.extract_element(one, _INT(0)), pivot))
            inverses = builder.select(mask, inverse, inverses)
            multipliers = builder.select(mask, zero, builder.fmul(columns[k], inverse))
            for j in range(k + 1, len(columns)):
                removed = builder.fmul(multipliers, _lane(builder, columns[j], k), flags=("contract",))
                columns[j] = builder.fsub(columns[j], removed, flags=("contract",))
        return builder.fmul(columns[-1], inverses)

    return target(matrix, target, inflation), emit
