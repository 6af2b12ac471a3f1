"""A Numba type for `WIDTH` real numbers, with Python's arithmetic operators.

Loads and stores take a contiguous array, an offset in its flat order, and the number of entries that are left.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from .lanes import INT32, INT64, WIDTH, LanesType, call, filled, pack, scalar_type, shuffle, splat, vector_type


class VectorType(types.Type):
    def __init__(self, real: Any) -> None:
        self.real = real
        super().__init__(f"Vector({real})")


@register_model(VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, vector_type(kind.real))


def _as_vectors(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    real = signature.return_type.real
    return [
        value if isinstance(kind, VectorType) else splat(builder, context.cast(builder, value, kind, real))
        for value, kind in zip(args, signature.args, strict=True)
    ]


def _define(function: Any, instruction: str) -> None:
    @type_callable(function)
    def typing(context: Any) -> Any:
        return lambda a, b: next((kind for kind in (a, b) if isinstance(kind, VectorType)), None)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*_as_vectors(context, builder, signature, args))

    for kinds in ((VectorType, VectorType), (VectorType, types.Number), (types.Number, VectorType)):
        lower_builtin(function, *kinds)(emit)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), _instruction)
    _define(getattr(operator, f"i{_name}"), _instruction)


def _unary(formula: Callable[[Any, Any], Any]) -> Any:
    def typer(typing: Any, vector: Any) -> Any:
        return vector(vector), lambda context, builder, signature, args: formula(builder, args[0])

    typer.__name__ = typer.__qualname__ = formula.__name__
    return intrinsic(typer)


@_unary
def sqrt(builder: Any, x: Any) -> Any:
    return call(builder, "sqrt", x)


@_unary
def positive(builder: Any, x: Any) -> Any:
    """1 where x > 0, else 0."""
    return builder.select(builder.fcmp_ordered(">", x, filled(x, 0.0)), filled(x, 1.0), filled(x, 0.0))


def _binary(formula: Callable[[Any, Any, Any], Any]) -> Any:
    """The second argument may be a number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return formula(builder, *_as_vectors(context, builder, signature, args))

    def typer(typing: Any, vector: Any, other: Any) -> Any:
        return vector(vector, other), emit

    typer.__name__ = typer.__qualname__ = formula.__name__
    return intrinsic(typer)


@_binary
def greater(builder: Any, x: Any, y: Any) -> Any:
    """The greater of the two. Where x is NaN it stays so, here and in `lesser`."""
    return builder.select(builder.fcmp_ordered("<", x, y), y, x)


@_binary
def lesser(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), y, x)


@_binary
def finite(builder: Any, x: Any, y: Any) -> Any:
    """y where x is finite, else 0."""
    return builder.select(builder.fcmp_ordered("<", call(builder, "fabs", x), filled(x, math.inf)), y, filled(y, 0.0))


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = args[0]
        while (half := value.type.count // 2) > 0:
            value = builder.fadd(*(shuffle(builder, value, value, [*range(s, s + half)]) for s in (0, half)))
        return builder.extract_element(value, INT32(0))

    return vector.real(vector), emit


@intrinsic
def joined(typing: Any, real: Any, imag: Any) -> Any:
    """Return two vectors as complex lanes."""
    return LanesType(real.real)(real, imag), lambda context, builder, signature, args: pack(builder, *args)


@intrinsic
def parts(typing: Any, lanes: Any) -> Any:
    """Return complex lanes as two vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_tuple(builder, signature.return_type, [builder.extract_value(args[0], i) for i in (0, 1)])

    return types.UniTuple(VectorType(lanes.real), 2)(lanes), emit


def polynomial(builder: Any, coefficients: Any, x: Any) -> Any:
    """``coefficients`` has the highest power first."""
    value = filled(x, coefficients[0])
    for coefficient in coefficients[1:]:
        value = call(builder, "fmuladd", value, x, filled(x, coefficient))
    return value


def half_angle(builder: Any, turn: Any) -> tuple[Any, Any]:
    """Return the cosine and sine of 2π·turn, for turns from −½ to ½, from Taylor series of half that angle."""
    terms = range(6 if isinstance(turn.type.element, ir.FloatType) else 10, -1, -1)  # enough for the type's rounding
    sines, cosines = (
        [(-1) ** n * math.pi ** (2 * n + odd) / math.factorial(2 * n + odd) for n in terms] for odd in (1, 0)
    )
    square = builder.fmul(turn, turn)
    sine, cosine = builder.fmul(turn, polynomial(builder, sines, square)), polynomial(builder, cosines, square)
    real = builder.fmul(builder.fsub(cosine, sine), builder.fadd(cosine, sine))
    return real, builder.fmul(builder.fadd(sine, sine), cosine)


@intrinsic
def phasor(typing: Any, turns: Any) -> Any:
    """Return the cosine and sine of 2π·turns."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = half_angle(builder, builder.fsub(args[0], call(builder, "rint", args[0])))
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(turns, 2)(turns), emit


def _real_of(array: Any) -> Any:
    return array.dtype.underlying_float if isinstance(array.dtype, types.Complex) else array.dtype


def _access(context: Any, builder: Any, array: Any, args: Any, value: Any = None) -> Any:
    """Load or store a whole vector, or under a mask the entries that are left. A complex entry is two numbers."""
    real, size = _real_of(array), 1 + isinstance(array.dtype, types.Complex)
    kind = ir.VectorType(scalar_type(real), size * WIDTH)
    pointer = builder.bitcast(
        builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]]), kind.as_pointer()
    )
    slot = cgutils.alloca_once_value(builder, ir.Constant(kind, None) if value is None else value)
    with builder.if_else(builder.icmp_signed(">=", args[2], INT64(WIDTH)), likely=True) as (whole, rest):
        with whole:
            if value is None:
                builder.store(builder.load(pointer, align=4), slot)
            else:
                builder.store(value, pointer, align=4)
        with rest:
            numbers = ir.VectorType(INT32, kind.count)
            count = splat(builder, builder.trunc(args[2], INT32))
            left = shuffle(builder, count, count, [0] * kind.count)
            mask = builder.icmp_signed("<", ir.Constant(numbers, [i // size for i in range(kind.count)]), left)
            name = f"llvm.masked.{'load' if value is None else 'store'}.v{kind.count}f{real.bitwidth}.p0"
            operands = (
                [pointer, INT32(4), mask, ir.Constant(kind, None)]
                if value is None
                else [value, pointer, INT32(4), mask]
            )
            signature = ir.FunctionType(
                kind if value is None else ir.VoidType(), [operand.type for operand in operands]
            )
            result = builder.call(cgutils.get_or_insert_function(builder.module, signature, name), operands)
            if value is None:
                builder.store(result, slot)
    return builder.load(slot)


@intrinsic
def load(typing: Any, array: Any, offset: Any, left: Any) -> Any:
    """Return a vector, or from a complex array its real and imaginary parts. Entries past the end are 0."""
    vector, paired = VectorType(_real_of(array)), isinstance(array.dtype, types.Complex)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _access(context, builder, array, args)
        if not paired:
            return value
        parts = [shuffle(builder, value, value, [*range(part, 2 * WIDTH, 2)]) for part in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return (types.UniTuple(vector, 2) if paired else vector)(array, types.int64, types.int64), emit


@intrinsic
def store(typing: Any, array: Any, offset: Any, left: Any, value: Any) -> Any:
    """Store a vector, or in a complex array a pair of them."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = args[3]
        if isinstance(array.dtype, types.Complex):
            picks = [i // 2 + WIDTH * (i % 2) for i in range(2 * WIDTH)]
            real, imag = cgutils.unpack_tuple(builder, stored)
            stored = shuffle(builder, real, imag, picks)
        _access(context, builder, array, args, stored)
        return context.get_dummy_value()

    return types.void(array, types.int64, types.int64, value), emit


@intrinsic
def transpose(
    typing: Any, out: Any, at: Any, out_stride: Any, source: Any, start: Any, stride: Any, rows: Any, columns: Any
) -> Any:
    """Copy a block of up to `WIDTH` rows and columns, transposed and in the precision of ``out``.

    Both arrays are real. The block's rows begin at ``start``, ``stride`` apart, and its columns go to ``at``,
    ``out_stride`` apart.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to, first_out, out_step, origin, first_in, in_step, row_count, column_count = args

        def line(array: Any, first: Any, step: Any, index: int, lines: Any, length: Any) -> list[Any]:
            """Return the arguments of `_access` for one line of the block. One beyond the block has no entries."""
            exists = builder.icmp_signed("<", INT64(index), lines)
            return [
                array,
                builder.add(first, builder.mul(INT64(index), step)),
                builder.select(exists, length, INT64(0)),
            ]

        vectors = []
        for row in range(WIDTH):
            vectors.append(
                _access(context, builder, source, line(origin, first_in, in_step, row, row_count, column_count))
            )
        # Interleaving each vector with the one half a block further, log₂(WIDTH) times, transposes the block.
        half = WIDTH // 2
        picks = [[shift + i // 2 + WIDTH * (i % 2) for i in range(WIDTH)] for shift in (0, half)]
        for _ in range(WIDTH.bit_length() - 1):
            vectors = [shuffle(builder, vectors[i], vectors[i + half], each) for i in range(half) for each in picks]
        for column, vector in enumerate(vectors):
            if out.dtype != source.dtype:
                change = builder.fpext if out.dtype.bitwidth == 64 else builder.fptrunc
                vector = change(vector, vector_type(out.dtype))
            _access(context, builder, out, line(to, first_out, out_step, column, column_count, row_count), vector)
        return context.get_dummy_value()

    whole = types.int64
    return types.void(out, whole, whole, source, whole, whole, whole, whole), emit
