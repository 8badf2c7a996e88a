"""Vectors, mostly of 16 lanes, and raw pointers for numba.

The vectors are LLVM's portable ones, which it maps onto AVX-512, AVX2 or NEON. Arithmetic and
comparisons work lane by lane, and a scalar operand takes the vector's type. Pointers index without
bounds checks or wrap-around: callers size every buffer, with a vector's slack at the end.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16
_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int = LANES) -> None:
        self.dtype, self.lanes = dtype, lanes
        super().__init__(f"Vector({dtype}, {lanes})")


def _lanes(like: Any) -> int:
    return getattr(like, "lanes", LANES)


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        lane = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(lane, vector.lanes))


def _shuffle(builder: Any, left: Any, right: Any, lanes: list[int]) -> Any:
    picked = ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    return builder.shuffle_vector(left, right, picked)


def _as_vector(context: Any, builder: Any, value: Any, given: Any, wanted: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    empty = ir.Constant(context.get_value_type(wanted), ir.Undefined)
    lane = context.cast(builder, value, given, wanted.dtype)
    first = builder.insert_element(empty, lane, _INDEX(0))
    return _shuffle(builder, first, empty, [0] * wanted.lanes)


def _compare(builder: Any, dtype: Any, sign: str, left: Any, right: Any) -> Any:
    if isinstance(dtype, types.Float):
        return builder.fcmp_ordered(sign, left, right)
    return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(sign, left, right)


def _binary(function: Any, emit: Callable[..., Any], gives_mask: bool = False) -> None:
    """Define `function(vector, vector or scalar)` as `emit(builder, dtype, left, right)`."""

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


def _instruction(integer: str, real: str = "") -> Callable[..., Any]:
    return lambda builder, dtype, left, right: getattr(
        builder, real if isinstance(dtype, types.Float) else integer
    )(left, right)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, dtype, left, right: _compare(builder, dtype, sign, left, right)


def _choice(sign: str) -> Callable[..., Any]:
    return lambda builder, dtype, left, right: builder.select(
        _compare(builder, dtype, sign, left, right), left, right
    )


def minimum(left: Any, right: Any) -> Any:
    """The smaller value in each lane. For compiled code only."""


def maximum(left: Any, right: Any) -> Any:
    """The larger value in each lane. For compiled code only."""


_binary(operator.add, _instruction("add", "fadd"))
_binary(operator.sub, _instruction("sub", "fsub"))
_binary(operator.mul, _instruction("mul", "fmul"))
_binary(operator.truediv, _instruction("sdiv", "fdiv"))
_binary(operator.and_, _instruction("and_"))
_binary(operator.or_, _instruction("or_"))
_binary(operator.lshift, _instruction("shl"))
_binary(operator.rshift, _instruction("lshr"))
_binary(operator.eq, _comparison("=="), gives_mask=True)
_binary(operator.lt, _comparison("<"), gives_mask=True)
_binary(operator.ge, _comparison(">="), gives_mask=True)
_binary(operator.gt, _comparison(">"), gives_mask=True)
_binary(minimum, _choice("<"))
_binary(maximum, _choice(">"))


@intrinsic
def pointer(typing: Any, array: Any) -> Any:
    """A pointer to a contiguous array's first element."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), emit


@intrinsic
def pointer_at(typing: Any, like: Any, address: Any) -> Any:
    """An address as a pointer to the NumPy type `like`, or to what the pointer `like` holds."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[1], context.get_value_type(signature.return_type))

    return types.CPointer(like.dtype)(like, types.intp), emit


@intrinsic
def as_floats(typing: Any, start: Any) -> Any:
    """The same address, as a pointer to floats of the same width."""
    floats = types.CPointer(getattr(types, f"float{start.dtype.bitwidth}"))
    return floats(start), lambda context, builder, signature, args: builder.bitcast(
        args[0], context.get_value_type(floats)
    )


@intrinsic
def advance(typing: Any, start: Any, count: Any) -> Any:
    """The pointer `count` elements on."""
    return start(start, types.intp), lambda context, builder, signature, args: builder.gep(
        args[0], [args[1]]
    )


def _vector_address(builder: Any, start: Any, index: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(start, [index]), vector.as_pointer())


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    vector = context.get_value_type(signature.return_type)
    return builder.load(_vector_address(builder, args[0], args[1], vector), align=1, typ=vector)


@intrinsic
def load(typing: Any, start: Any, index: Any) -> Any:
    return Vector(start.dtype)(start, types.intp), _load


@intrinsic
def load_line(typing: Any, start: Any, index: Any) -> Any:
    """As many lanes as 64 bytes hold."""
    return Vector(start.dtype, 512 // start.dtype.bitwidth)(start, types.intp), _load


@intrinsic
def line_length(typing: Any, start: Any) -> Any:
    return types.intp(start), lambda context, *_: context.get_constant(
        types.intp, 512 // start.dtype.bitwidth
    )


@intrinsic
def store(typing: Any, start: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = _as_vector(context, builder, args[2], value, Vector(start.dtype, _lanes(value)))
        builder.store(vector, _vector_address(builder, args[0], args[1], vector.type), align=1)

    if isinstance(value, Vector) and value.dtype != start.dtype:
        return None
    return types.void(start, types.intp, value), emit


@intrinsic
def prefetch(typing: Any, start: Any, index: Any) -> Any:
    """Ask for an element's cache line ahead of use. Any address is safe."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        address = builder.bitcast(builder.gep(args[0], [args[1]]), cgutils.voidptr_t)
        builder.call(function, [address, _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(start, types.intp), emit


@intrinsic
def splat(typing: Any, like: Any, value: Any) -> Any:
    """`value` in every lane, in the element type of the pointer or vector `like`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _as_vector(context, builder, args[1], value, signature.return_type)

    return Vector(like.dtype, _lanes(like))(like, value), emit


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        other = _as_vector(context, builder, args[2], otherwise, chosen)
        return builder.select(args[0], args[1], other)

    return chosen(mask, chosen, otherwise), emit


@intrinsic
def convert(typing: Any, vector: Any, like: Any) -> Any:
    """The lanes' values in the element type of `like`. Integers must not change sign."""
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
    """The same bits, as floats if they were integers and as integers if they were floats."""
    kind = "int" if isinstance(vector.dtype, types.Float) else "float"

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.bitcast(args[0], context.get_value_type(signature.return_type))

    return Vector(getattr(types, f"{kind}{vector.dtype.bitwidth}"))(vector), emit


@intrinsic
def largest(typing: Any, vector: Any) -> Any:
    """The largest lane, as a scalar."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        for distance in (8, 4, 2, 1):
            other = _shuffle(builder, value, value, [lane ^ distance for lane in range(LANES)])
            value = _choice(">")(builder, vector.dtype, value, other)
        return builder.extract_element(value, _INDEX(0))

    return vector.dtype(vector), emit


@intrinsic
def lanes_of(typing: Any, mask: Any) -> Any:
    """A number with a bit for each lane that is true."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits = builder.bitcast(args[0], ir.IntType(LANES))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(mask), emit


@intrinsic
def lowest_bit(typing: Any, number: Any) -> Any:
    return number(number), lambda context, builder, signature, args: builder.cttz(
        args[0], cgutils.true_bit
    )


@intrinsic
def transpose(typing: Any, source: Any, source_step: Any, target: Any, target_step: Any) -> Any:
    """Copy a square of 16 by 16 elements, turning its rows into columns."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(Vector(source.dtype))

        def row(start: Any, step: Any, index: int) -> Any:
            return _vector_address(builder, start, builder.mul(step, step.type(index)), vector)

        rows = [builder.load(row(args[0], args[1], i), align=1, typ=vector) for i in range(LANES)]
        for bit in (1, 2, 4, 8):
            upper = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
            lower = [LANES + lane if lane & bit else lane + bit for lane in range(LANES)]
            rows = [
                _shuffle(builder, rows[i & ~bit], rows[i | bit], lower if i & bit else upper)
                for i in range(LANES)
            ]
        for i, value in enumerate(rows):
            builder.store(value, row(args[2], args[3], i), align=1)

    return types.void(source, types.intp, source, types.intp), emit


@intrinsic
def infinity_bits(typing: Any, like: Any) -> Any:
    """The bits of the float infinity that is as wide as the integers of `like`."""
    bits = 0x7F800000 if like.dtype.bitwidth == 32 else 0x7FF << 52
    return like.dtype(like), lambda context, builder, signature, args: context.get_constant(
        like.dtype, bits
    )
