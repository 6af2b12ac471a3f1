"""Counter-based complex Gaussian fading: the vector twin of `torch6dma.channel.fading`."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torch6dma.numerics.threefry import threefry

from .simd.lanes import INT32, WIDTH, LanesType, call, filled, pack, put, shuffle, splat, view
from .simd.vector import half_angle, polynomial

ATANH = [2 / n for n in (9, 7, 5, 3, 1)]  # ln m = 2·atanh((m − 1) / (m + 1)), to float32 rounding from 1/√2 to √2
ROOT_HALF_BITS = 0x3F3504F3  # 1/√2 as a float32
SINGLE = ir.VectorType(ir.FloatType(), WIDTH)


class _Words:
    """A vector of 32-bit words with Python operators, so that `threefry` emits LLVM instructions."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def apply(self, instruction: str, other: "_Words | int") -> "_Words":
        operand = other.value if isinstance(other, _Words) else filled(self.value, other)
        return _Words(self.builder, getattr(self.builder, instruction)(self.value, operand))

    def __add__(self, other: "_Words | int") -> "_Words":
        return self.apply("add", other)

    def __xor__(self, other: "_Words | int") -> "_Words":
        return self.apply("xor", other)

    def rotate(self, bits: int) -> "_Words":
        return self.apply("shl", bits).apply("or_", self.apply("lshr", 32 - bits))


def _logarithm(builder: Any, x: Any) -> Any:
    bits = builder.bitcast(x, ir.VectorType(INT32, WIDTH))
    exponent = builder.ashr(builder.sub(bits, filled(bits, ROOT_HALF_BITS)), filled(bits, 23))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, filled(bits, 23))), x.type)
    ratio = builder.fdiv(builder.fsub(mantissa, filled(x, 1.0)), builder.fadd(mantissa, filled(x, 1.0)))
    series = builder.fmul(ratio, polynomial(builder, ATANH, builder.fmul(ratio, ratio)))
    return call(builder, "fmuladd", builder.sitofp(exponent, x.type), filled(x, math.log(2)), series)


def _in_precision(builder: Any, parts: list[Any], real: Any) -> Any:
    double = ir.VectorType(ir.DoubleType(), WIDTH)
    return pack(builder, *(builder.fpext(part, double) if real.bitwidth == 64 else part for part in parts))


def _uniforms(builder: Any, key: Any, sample: Any, path: Any, real: Any) -> Any:
    """Hash two vectors of counters to numbers in (0, 1] and [−½, ½], as real and imaginary parts."""
    key0, key1 = (_Words(builder, splat(builder, word)) for word in key)
    first, second = (
        w.value for w in threefry((key0, key1), (_Words(builder, sample), _Words(builder, path)), _Words.rotate)
    )
    odd = builder.or_(builder.and_(first, filled(first, 2**31 - 1)), filled(first, 1))
    level, turn = builder.sitofp(odd, SINGLE), builder.sitofp(second, SINGLE)
    parts = [builder.fmul(level, filled(level, 2.0**-31)), builder.fmul(turn, filled(turn, 2.0**-32))]
    return _in_precision(builder, parts, real)


def _counting(builder: Any, start: Any, steps: list[int]) -> Any:
    return builder.add(splat(builder, start), ir.Constant(ir.VectorType(INT32, WIDTH), steps))


@intrinsic
def uniforms(typing: Any, like: Any, key0: Any, key1: Any, sample: Any, path: Any, paired: Any) -> Any:
    """Return one path's numbers for the samples from ``sample`` on. With ``paired``, 2i and 2i + 1 share theirs."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        samples = builder.lshr(_counting(builder, args[3], list(range(WIDTH))), splat(builder, args[5]))
        return _uniforms(builder, args[1:3], samples, splat(builder, args[4]), like.real)

    return LanesType(like.real)(like, *[types.int32] * 5), emit


@intrinsic
def pair_uniforms(typing: Any, like: Any, key0: Any, key1: Any, pair: Any, first: Any, second: Any) -> Any:
    """Return two paths' numbers, one in each half of the lanes, for the pairs of samples from ``pair`` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        half = list(range(WIDTH // 2))
        paths = shuffle(builder, splat(builder, args[4]), splat(builder, args[5]), [*half, *(WIDTH + i for i in half)])
        return _uniforms(builder, args[1:3], _counting(builder, args[3], half * 2), paths, like.real)

    return LanesType(like.real)(like, *[types.int32] * 5), emit


@intrinsic
def spread(typing: Any, pairs: Any) -> Any:
    """Return the two halves of the lanes, each with every value twice."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_value(args[0], i) for i in range(2)]
        picks = ([start + i // 2 for i in range(WIDTH)] for start in (0, WIDTH // 2))
        halves = [pack(builder, *(shuffle(builder, part, part, each) for part in parts)) for each in picks]
        return context.make_tuple(builder, signature.return_type, halves)

    return types.UniTuple(pairs, 2)(pairs), emit


@intrinsic
def alternating(typing: Any, like: Any, sample: Any) -> Any:
    """Return 1 for the even samples from ``sample`` on, and −1 for the odd ones."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        odd = builder.trunc(_counting(builder, args[1], list(range(WIDTH))), ir.VectorType(ir.IntType(1), WIDTH))
        signs = builder.select(odd, ir.Constant(SINGLE, [-1.0] * WIDTH), ir.Constant(SINGLE, [1.0] * WIDTH))
        return _in_precision(builder, [signs, ir.Constant(SINGLE, None)], like.real)

    return LanesType(like.real)(like, types.int32), emit


@intrinsic
def gaussian(typing: Any, pair: Any) -> Any:
    """Turn `uniforms` into CN(0, 1) by the Box–Muller transform, in single precision."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_value(args[0], i) for i in range(2)]
        level, turn = (builder.fptrunc(part, SINGLE) if pair.real.bitwidth == 64 else part for part in parts)
        radius = call(builder, "sqrt", call(builder, "fabs", _logarithm(builder, level)))
        return _in_precision(builder, [builder.fmul(radius, part) for part in half_angle(builder, turn)], pair.real)

    return pair(pair), emit


def draw_task(box: Any, drop: int) -> int:
    """Fill ``out`` [drops, blocks, paths, 2, WIDTH] for the path numbers ``paths`` [drops, paths]."""
    out, keys, start, paired, paths = box[0]
    target, key0, key1 = view(out, (drop,)), keys[drop, 0], keys[drop, 1]
    for block in range(out.shape[1]):
        for p in range(out.shape[2]):
            numbers = uniforms(target, key0, key1, start + block * WIDTH, paths[drop, p], paired)
            put(target, block, p, gaussian(numbers))
    return 1
