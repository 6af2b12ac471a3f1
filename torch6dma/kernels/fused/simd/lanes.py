"""Two Numba types that put `WIDTH` fading samples across the SIMD lanes.

``Lanes`` is one complex number for each sample, held as an LLVM vector of real parts and one of imaginary parts. LLVM
maps those to whatever the CPU has (AVX-512, AVX2, NEON), so nothing depends on auto-vectorisation.

``Matrix`` is a strided view with no bounds checks or reference counts. Over a real ``[..., rows, columns, 2, WIDTH]``
array each entry is a ``Lanes``. Over a complex array the entries are shared by all samples: `get` broadcasts one,
and `put` adds the sum over the samples to it, which is the adjoint of broadcasting.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import binding, ir
from numba import config, njit, types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_FEATURES = binding.get_host_cpu_features().flatten() if config.CPU_FEATURES is None else config.CPU_FEATURES
# A 2 × 2 tile of sums must stay in registers. With 8 lanes it takes 8 of AVX2's 16, and 16 of NEON's 32.
WIDTH = 16 if "+avx512f" in _FEATURES and config.CPU_NAME != "generic" else 8
Matrix: TypeAlias = Any  # for annotations; Numba infers the real type
INT32, INT64 = ir.IntType(32), ir.IntType(64)

inlined = njit(forceinline=True, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
routine = njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


class LanesType(types.Type):
    def __init__(self, real: Any) -> None:
        self.real = real
        super().__init__(f"Lanes({real})")


class MatrixType(types.Type):
    def __init__(self, real: Any, shared: bool, conjugate: bool) -> None:
        self.real, self.shared, self.conjugate = real, shared, conjugate
        super().__init__(f"Matrix({real}, {shared}, {conjugate})")


def scalar_type(real: Any) -> Any:
    return ir.FloatType() if real.bitwidth == 32 else ir.DoubleType()


def vector_type(real: Any) -> Any:
    return ir.VectorType(scalar_type(real), WIDTH)


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: LanesType) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([vector_type(kind.real)] * 2))


@register_model(MatrixType)
class _MatrixModel(models.PrimitiveModel):
    """A pointer, a row stride and a column stride, the strides in real numbers."""

    def __init__(self, manager: Any, kind: MatrixType) -> None:
        super().__init__(manager, kind, ir.LiteralStructType([scalar_type(kind.real).as_pointer(), INT64, INT64]))


def pack(builder: Any, *members: Any) -> Any:
    return cgutils.make_anonymous_struct(builder, members)


def _members(builder: Any, struct: Any) -> list[Any]:
    return [builder.extract_value(struct, i) for i in range(len(struct.type.elements))]


def shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INT32, len(picks)), picks))


def splat(builder: Any, scalar: Any) -> Any:
    single = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, WIDTH), None), scalar, INT32(0))
    return shuffle(builder, single, single, [0] * WIDTH)


def filled(vector: Any, value: float) -> Any:
    """Return a constant of ``vector``'s type."""
    return ir.Constant(vector.type, [value] * WIDTH)


def call(builder: Any, name: str, *vectors: Any) -> Any:
    """Call an LLVM floating-point intrinsic."""
    kind = vectors[0].type
    bits = 32 if isinstance(kind.element, ir.FloatType) else 64
    signature = ir.FunctionType(kind, [kind] * len(vectors))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.v{WIDTH}f{bits}"), vectors
    )


@intrinsic
def view(typing: Any, array: Any, index: Any) -> Any:
    """View ``array[index]`` as a matrix. ``index`` is a tuple that leaves rows and columns (and lanes)."""
    shared = isinstance(array.dtype, types.Complex)
    real = array.dtype.underlying_float if shared else array.dtype
    if array.ndim - len(index) != (2 if shared else 4):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0])
        size = INT64(real.bitwidth // 8)
        strides = [builder.sdiv(stride, size) for stride in cgutils.unpack_tuple(builder, data.strides)]
        pointer = builder.bitcast(data.data, scalar_type(real).as_pointer())
        for value, kind, stride in zip(cgutils.unpack_tuple(builder, args[1]), index, strides, strict=False):
            pointer = builder.gep(pointer, [builder.mul(context.cast(builder, value, kind, types.int64), stride)])
        return pack(builder, pointer, *strides[len(index) : len(index) + 2])

    return MatrixType(real, shared, False)(array, index), emit


@intrinsic
def adjoint(typing: Any, matrix: Any) -> Any:
    """View the conjugate transpose."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer, rows, columns = _members(builder, args[0])
        return pack(builder, pointer, columns, rows)

    return MatrixType(matrix.real, matrix.shared, not matrix.conjugate)(matrix), emit


def _halves(builder: Any, kind: MatrixType, matrix: Any, row: Any, column: Any) -> list[Any]:
    """Return pointers to an entry's real and imaginary parts."""
    pointer, rows, columns = _members(builder, matrix)
    entry = builder.gep(pointer, [builder.add(builder.mul(row, rows), builder.mul(column, columns))])
    if not kind.shared:
        entry = builder.bitcast(entry, vector_type(kind.real).as_pointer())
    return [entry, builder.gep(entry, [INT64(1)])]


@intrinsic
def get(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real, imag = (builder.load(half, align=4) for half in _halves(builder, matrix, *args))
        if matrix.shared:
            real, imag = splat(builder, real), splat(builder, imag)
        return pack(builder, real, builder.fneg(imag) if matrix.conjugate else imag)

    return LanesType(matrix.real)(matrix, types.int64, types.int64), emit


@intrinsic
def put(typing: Any, matrix: Any, row: Any, column: Any, value: Any) -> Any:
    if matrix.conjugate or (value.real != matrix.real and not matrix.shared):
        return None

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        halves, parts = _halves(builder, matrix, *args[:3]), _members(builder, args[3])
        if matrix.shared:
            if value.real != matrix.real:  # single-precision samples summed into a double-precision matrix
                parts = [builder.fpext(part, vector_type(matrix.real)) for part in parts]
            # Interleave the two parts, then fold the vector in half until one complex number is left.
            low = [i // 2 + WIDTH * (i % 2) for i in range(WIDTH)]
            total = builder.fadd(
                *(shuffle(builder, parts[0], parts[1], [i + shift for i in low]) for shift in (0, WIDTH // 2))
            )
            while (half := total.type.count // 2) > 1:
                total = builder.fadd(*(shuffle(builder, total, total, [*range(s, s + half)]) for s in (0, half)))
            pair = builder.bitcast(halves[0], total.type.as_pointer())
            builder.store(builder.fadd(builder.load(pair, align=4), total), pair, align=4)
        else:
            for part, pointer in zip(parts, halves, strict=True):
                builder.store(part, pointer, align=4)
        return context.get_dummy_value()

    return types.void(matrix, types.int64, types.int64, value), emit


@intrinsic
def put_four(typing: Any, matrix: Any, row: Any, column: Any, values: Any) -> Any:
    """`put` into four neighbouring shared entries of a row. Folding them together takes half the instructions."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [part for value in cgutils.unpack_tuple(builder, args[3]) for part in _members(builder, value)]
        run = WIDTH  # neighbouring lanes that belong to one sum
        while run > 1:
            pairs = list(zip(parts[::2], parts[1::2], strict=True)) if len(parts) > 1 else [(parts[0], parts[0])]
            size, run = parts[0].type.count * (1 + (len(parts) > 1)), run // 2
            low = [i for i in range(size) if i // run % 2 == 0]
            parts = [
                builder.fadd(*(shuffle(builder, a, b, [i + shift for i in low]) for shift in (0, run)))
                for a, b in pairs
            ]
        target = builder.bitcast(_halves(builder, matrix, *args[:3])[0], parts[0].type.as_pointer())
        builder.store(builder.fadd(builder.load(target, align=4), parts[0]), target, align=4)
        return context.get_dummy_value()

    return types.void(matrix, types.int64, types.int64, values), emit


@intrinsic
def constant(typing: Any, like: Any, value: Any) -> Any:
    """Return a real number in every lane, in the precision of the matrix or lanes ``like``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        real = splat(builder, args[1])
        return pack(builder, real, filled(real, 0.0))

    return LanesType(like.real)(like, like.real), emit


@intrinsic
def converted(typing: Any, like: Any, value: Any) -> Any:
    """Return lanes in the precision of the matrix ``like``."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if like.real == value.real:
            return args[1]
        change = builder.fpext if like.real.bitwidth > value.real.bitwidth else builder.fptrunc
        return pack(builder, *(change(part, vector_type(like.real)) for part in _members(builder, args[1])))

    return LanesType(like.real)(like, value), emit


@intrinsic
def first_lanes(typing: Any, like: Any, count: Any) -> Any:
    """Return 1 in the first ``count`` lanes and 0 in the rest."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        lane = ir.Constant(ir.VectorType(INT32, WIDTH), list(range(WIDTH)))
        real = builder.uitofp(builder.icmp_signed("<", lane, splat(builder, args[1])), vector_type(like.real))
        return pack(builder, real, filled(real, 0.0))

    return LanesType(like.real)(like, types.int32), emit


def _elementwise(formula: Callable[..., tuple[Any, Any]]) -> Any:
    """Make a Numba function of ``Lanes`` from a formula over (real, imaginary) pairs of LLVM vectors."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return pack(builder, *formula(builder, *(_members(builder, arg) for arg in args)))

    by_arity = (
        lambda typing, a: (a(a), emit),
        lambda typing, a, b: (a(a, a), emit),
        lambda typing, a, b, c: (a(a, a, a), emit),
    )
    typer = by_arity[formula.__code__.co_argcount - 2]
    typer.__name__ = typer.__qualname__ = formula.__name__
    return intrinsic(typer)


@_elementwise
def add(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return builder.fadd(a[0], b[0]), builder.fadd(a[1], b[1])


@_elementwise
def subtract(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    return builder.fsub(a[0], b[0]), builder.fsub(a[1], b[1])


@_elementwise
def multiply(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    real = call(builder, "fmuladd", builder.fneg(a[1]), b[1], builder.fmul(a[0], b[0]))
    return real, call(builder, "fmuladd", a[1], b[0], builder.fmul(a[0], b[1]))


@_elementwise
def negate(builder: Any, a: Any) -> tuple[Any, Any]:
    return builder.fneg(a[0]), builder.fneg(a[1])


@_elementwise
def conj(builder: Any, a: Any) -> tuple[Any, Any]:
    return a[0], builder.fneg(a[1])


@_elementwise
def mac(builder: Any, total: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """total + a·b"""
    real = call(builder, "fmuladd", builder.fneg(a[1]), b[1], call(builder, "fmuladd", a[0], b[0], total[0]))
    return real, call(builder, "fmuladd", a[1], b[0], call(builder, "fmuladd", a[0], b[1], total[1]))


@_elementwise
def add_abs2(builder: Any, total: Any, a: Any) -> tuple[Any, Any]:
    """total + |a|²"""
    return call(builder, "fmuladd", a[1], a[1], call(builder, "fmuladd", a[0], a[0], total[0])), total[1]


@_elementwise
def scale(builder: Any, a: Any, b: Any) -> tuple[Any, Any]:
    """a·Re(b)"""
    return builder.fmul(a[0], b[0]), builder.fmul(a[1], b[0])


@_elementwise
def reciprocal(builder: Any, a: Any) -> tuple[Any, Any]:
    """1 / Re(a)"""
    return builder.fdiv(filled(a[0], 1.0), a[0]), filled(a[0], 0.0)


@_elementwise
def root(builder: Any, a: Any) -> tuple[Any, Any]:
    """√Re(a)"""
    return call(builder, "sqrt", a[0]), filled(a[0], 0.0)


@routine
def scratch(count: int, rows: int, columns: int, like: np.ndarray) -> np.ndarray:
    """Allocate ``count`` matrices in ``like``'s real dtype, on a cache-line boundary."""
    size = count * rows * columns * 2 * WIDTH
    memory = np.empty(size + WIDTH, like.dtype)
    skip = (-np.int64(memory.ctypes.data) % 64) // memory.itemsize
    return memory[skip : skip + size].reshape((count, rows, columns, 2, WIDTH))


@intrinsic
def keep_alive(typing: Any, *arrays: Any) -> Any:
    """Mark a use of arrays that are otherwise reached through views only. Numba frees an array after its last use."""
    return types.void(types.StarArgTuple(arrays)), lambda context, *_: context.get_dummy_value()
