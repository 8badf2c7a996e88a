"""SIMD vectors, mostly of 16 lanes, and raw pointers for code that numba compiles.

The vectors are LLVM's portable ones, which it maps onto AVX-512, AVX2 or NEON. Arithmetic and
comparisons work lane by lane, and a scalar operand takes the vector's type. Pointers index without
bounds checks or wrap-around: callers size every buffer, with a vector's slack at the end.

Compiled code calls an `@intrinsic` without its first parameter, `typing`, and each one's docstring
describes that call. The Python body receives the arguments' types, and returns the call's signature
and a function, `emit`, that writes its LLVM instructions.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fkf_dask.kernels.arrays import LINE_BYTES

LANES = 16
_LINE_BITS = 8 * LINE_BYTES
_INDEX = ir.IntType(32)
_FLOAT32_INFINITY_BITS = 0x7F800000
_FLOAT64_INFINITY_BITS = 0x7FF << 52


class Vector(types.Type):
    """The numba type of a SIMD vector of `lanes` elements of type `dtype`."""

    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype = dtype
        self.lanes = lanes
        super().__init__(f"Vector({dtype}, {lanes})")


def _lane_count(like: Any) -> int:
    """Return the number of lanes of a vector type, or 16 for a pointer or scalar type."""
    return getattr(like, "lanes", LANES)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    """The data model by which numba represents a `Vector` as an LLVM vector."""

    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def _shuffle(builder: Any, left: Any, right: Any, lanes: list[int]) -> Any:
    """Emit a vector of the given `lanes`, numbered through `left` and then through `right`."""
    picked = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(left, right, picked)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    """Emit a scalar `value` cast and copied to every lane of type `wanted`; pass a vector through.

    `given` is the numba type of `value`.
    """
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    lane = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(empty, lane, _INDEX(0))
    return _shuffle(builder, first, empty, [0] * wanted.lanes)


def _compare(builder: Any, dtype: Any, relation: str, left: Any, right: Any) -> Any:
    """Emit a lane-by-lane comparison, such as "<", of two vectors. With NaN it is false."""
    if isinstance(dtype, types.Float):
        return builder.fcmp_ordered(relation, left, right)
    return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(relation, left, right)


def _define_binary(function: Any, emit: Callable[..., Any], gives_mask: bool = False) -> None:
    """Define `function(vector, vector or scalar)` in compiled code.

    `emit(builder, dtype, left, right)` writes its instructions. The result has the first vector's
    type, or with `gives_mask` is a vector of booleans.
    """

    @type_callable(function)
    def result_type(context: Any) -> Any:
        def typer(left: Any, right: Any) -> Any:
            if isinstance(left, Vector) and (left == right or isinstance(right, types.Number)):
                return Vector(types.boolean, left.lanes) if gives_mask else left
            return None

        return typer

    @lower_builtin(function, Vector, Vector)
    @lower_builtin(function, Vector, types.Number)
    def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector, other = signature.args
        right = _as_vector(context, builder, args[1], other, vector)
        return emit(builder, vector.dtype, args[0], right)


def _instruction_emitter(integer: str, real: str = "") -> Callable[..., Any]:
    """Return an emitter of the binary LLVM instruction named `integer`, or for floats `real`."""

    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        name = real if isinstance(dtype, types.Float) else integer
        return getattr(builder, name)(left, right)

    return emit


def _comparison_emitter(relation: str) -> Callable[..., Any]:
    """Return an emitter of a lane-by-lane comparison, such as "<", that gives a mask."""
    return lambda builder, dtype, left, right: _compare(builder, dtype, relation, left, right)


def _extreme_emitter(relation: str) -> Callable[..., Any]:
    """Return an emitter of the lane-by-lane minimum (for "<") or maximum (for ">").

    Where the comparison is false, as with NaN, the right operand is chosen.
    """

    def emit(builder: Any, dtype: Any, left: Any, right: Any) -> Any:
        return builder.select(_compare(builder, dtype, relation, left, right), left, right)

    return emit


def minimum(left: Any, right: Any) -> Any:
    """Return the smaller value in each lane, or `right` if either is NaN. Compiled code only."""


def maximum(left: Any, right: Any) -> Any:
    """Return the larger value in each lane, or `right` if either is NaN. Compiled code only."""


_define_binary(operator.add, _instruction_emitter("add", "fadd"))
_define_binary(operator.sub, _instruction_emitter("sub", "fsub"))
_define_binary(operator.mul, _instruction_emitter("mul", "fmul"))
_define_binary(operator.truediv, _instruction_emitter("sdiv", "fdiv"))
_define_binary(operator.and_, _instruction_emitter("and_"))
_define_binary(operator.or_, _instruction_emitter("or_"))
_define_binary(operator.lshift, _instruction_emitter("shl"))
_define_binary(operator.rshift, _instruction_emitter("lshr"))
_define_binary(operator.eq, _comparison_emitter("=="), gives_mask=True)
_define_binary(operator.lt, _comparison_emitter("<"), gives_mask=True)
_define_binary(operator.ge, _comparison_emitter(">="), gives_mask=True)
_define_binary(operator.gt, _comparison_emitter(">"), gives_mask=True)
_define_binary(minimum, _extreme_emitter("<"))
_define_binary(maximum, _extreme_emitter(">"))


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """Return a pointer to a contiguous array's first element."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def pointer_at(typing: Any, like: Any, address: Any) -> Any:
    """Return an integer address as a typed pointer.

    It points to the NumPy type `like`, or to what the pointer `like` points to.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[1], context.get_value_type(signature.return_type))

    return types.CPointer(like.dtype)(like, types.intp), emit


@intrinsic
def as_floats(typing: Any, start: Any) -> Any:
    """Return the pointer `start` as a pointer to floats of the same width."""
    floats = types.CPointer(getattr(types, f"float{start.dtype.bitwidth}"))

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(floats))

    return floats(start), emit


@intrinsic
def advance(typing: Any, start: Any, count: Any) -> Any:
    """Return the pointer that lies `count` elements after the pointer `start`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return start(start, types.intp), emit


def _vector_address(builder: Any, start: Any, index: Any, vector: Any) -> Any:
    """Emit the address of `start[index]`, as a pointer to the LLVM type `vector`."""
    return builder.bitcast(builder.gep(start, [index]), vector.as_pointer())


def _emit_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Emit an unaligned load of the signature's vector type, from `args` (pointer, index)."""
    vector = context.get_value_type(signature.return_type)
    return builder.load(_vector_address(builder, args[0], args[1], vector), align=1, typ=vector)


@intrinsic
def load(typing: Any, start: Any, index: Any) -> Any:
    """Return the vector of the 16 elements from `start[index]` on."""
    return Vector(start.dtype)(start, types.intp), _emit_load


@intrinsic
def load_line(typing: Any, start: Any, index: Any) -> Any:
    """Return the vector of as many elements as 64 bytes hold, from `start[index]` on."""
    return Vector(start.dtype, _LINE_BITS // start.dtype.bitwidth)(start, types.intp), _emit_load


@intrinsic
def load_four(typing: Any, start: Any, index: Any) -> Any:
    """Return the vector of the 4 elements from `start[index]` on."""
    return Vector(start.dtype, 4)(start, types.intp), _emit_load


@intrinsic
def eight(typing: Any, start: Any, index: Any) -> Any:
    """Return a tuple of the 8 elements from `start[index]` on.

    Load offsets like this before storing to any of them, so that no load waits for a store.
    """
    result = types.UniTuple(start.dtype, 8)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = builder.gep(args[0], [args[1]])
        elements = [builder.load(builder.gep(first, [_INDEX(offset)])) for offset in range(8)]
        return context.make_tuple(builder, result, elements)

    return result(start, types.intp), emit


@intrinsic
def line_length(typing: Any, start: Any) -> Any:
    """Return how many elements of the pointer `start` fit in a 64-byte cache line."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(types.intp, _LINE_BITS // start.dtype.bitwidth)

    return types.intp(start), emit


@intrinsic
def store(typing: Any, start: Any, index: Any, value: Any) -> Any:
    """Write a vector, or 16 copies of a scalar, to the elements from `start[index]` on.

    A vector must have the pointer's element type.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _as_vector(
            context, builder, args[2], value, Vector(start.dtype, _lane_count(value))
        )
        builder.store(vector, _vector_address(builder, args[0], args[1], vector.type), align=1)

    if isinstance(value, Vector) and value.dtype != start.dtype:
        return None
    return types.void(start, types.intp, value), emit


@intrinsic
def prefetch(typing: Any, start: Any, index: Any) -> Any:
    """Ask the processor to fetch the cache line of `start[index]` early. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        # For reading, with moderate locality, into the data cache.
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(start, types.intp), emit


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """Return a vector with `value` in every lane, in the element type of `like`.

    `like` is a pointer, which gives 16 lanes, or a vector, which gives as many as it has.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[1], value, signature.return_type)

    return Vector(like.dtype, _lane_count(like))(like, value), emit


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Return a vector with the lanes of `chosen` where `mask` is true, and `otherwise` elsewhere.

    `otherwise` may be a scalar.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        other = _as_vector(context, builder, args[2], otherwise, chosen)
        return builder.select(args[0], args[1], other)

    return chosen(mask, chosen, otherwise), emit


@intrinsic
def convert(typing: Any, vector: Any, like: Any) -> Any:
    """Return a vector's values converted to the element type of the pointer or vector `like`.

    Integers must not change sign.
    """
    source, target = vector.dtype, like.dtype

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if source == target:
            return args[0]
        if isinstance(source, types.Float) and isinstance(target, types.Float):
            cast = builder.fptrunc if target.bitwidth < source.bitwidth else builder.fpext
        elif isinstance(source, types.Float):
            cast = builder.fptosi
        elif isinstance(target, types.Float):
            cast = builder.sitofp if source.signed else builder.uitofp
        else:
            cast = builder.trunc if target.bitwidth < source.bitwidth else builder.zext
        return cast(args[0], context.get_value_type(signature.return_type))

    return Vector(target, vector.lanes)(vector, like), emit


@intrinsic
def recast(typing: Any, vector: Any) -> Any:
    """Reinterpret a vector's bits: as floats if they are integers, and as integers if floats."""
    kind = "int" if isinstance(vector.dtype, types.Float) else "float"

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return Vector(getattr(types, f"{kind}{vector.dtype.bitwidth}"))(vector), emit


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    """Return the largest of a vector's 16 lanes, as a scalar."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for distance in (8, 4, 2, 1):
            other = _shuffle(builder, value, value, [lane ^ distance for lane in range(LANES)])
            value = _extreme_emitter(">")(builder, vector.dtype, value, other)
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), emit


@intrinsic
def lanes_of(typing: Any, mask: Any) -> Any:
    """Return an integer in which bit i is set if lane i of `mask` is true."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(LANES))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(mask), emit


@intrinsic
def lowest_bit(typing: Any, number: Any) -> Any:
    """Return the index of the lowest bit that is set in `number`, which must not be 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.cttz(args[0], cgutils.true_bit)

    return number(number), emit


@intrinsic
def transpose(typing: Any, source: Any, source_step: Any, target: Any, target_step: Any) -> Any:
    """Copy a square of 16 by 16 elements from `source` to `target`, turning rows into columns.

    Each step is the distance between that square's rows, in elements.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(Vector(source.dtype))

        def row_address(start: Any, step: Any, index: int) -> Any:
            return _vector_address(builder, start, builder.mul(step, step.type(index)), vector)

        rows = [
            builder.load(row_address(args[0], args[1], i), align=1, typ=vector)
            for i in range(LANES)
        ]
        for bit in (1, 2, 4, 8):
            upper = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
            lower = [LANES + lane if lane & bit else lane + bit for lane in range(LANES)]
            rows = [
                _shuffle(builder, rows[i & ~bit], rows[i | bit], lower if i & bit else upper)
                for i in range(LANES)
            ]
        for i, value in enumerate(rows):
            builder.store(value, row_address(args[2], args[3], i), align=1)

    return types.void(source, types.intp, source, types.intp), emit


@intrinsic
def infinity_bits(typing: Any, like: Any) -> Any:
    """Return the bits of the float infinity that is as wide as the integers of `like`."""
    bits = _FLOAT32_INFINITY_BITS if like.dtype.bitwidth == 32 else _FLOAT64_INFINITY_BITS

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.get_constant(like.dtype, bits)

    return like.dtype(like), emit
