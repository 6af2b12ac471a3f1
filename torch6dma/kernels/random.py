"""Counter-based complex Gaussian fading: the vector twin of `torch6dma.channel.fading`."""

import math
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from torch6dma.channel.threefry import threefry

from .lanes import INT32, WIDTH, LanesType, call, filled, pack, put, splat, view

# Taylor coefficients, highest power first, in the square of the argument. All reach float32 rounding on their range.
ATANH = [2 / n for n in (9, 7, 5, 3, 1)]  # ln m = 2·atanh((m − 1) / (m + 1)), m from 1/√2 to √2
HALF_SINE = tuple((-1) ** n * math.pi ** (2 * n + 1) / math.factorial(2 * n + 1) for n in range(6, -1, -1))
HALF_COSINE = tuple((-1) ** n * math.pi ** (2 * n) / math.factorial(2 * n) for n in range(6, -1, -1))
ROOT_HALF_BITS = 0x3F3504F3  # 1/√2 as a float32
SINGLE = ir.VectorType(ir.FloatType(), WIDTH)


class _Words:
    """Sixteen 32-bit words with Python operators, so that `threefry` emits LLVM instructions."""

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


def _polynomial(builder: Any, coefficients: Any, x: Any) -> Any:
    total = filled(x, coefficients[0])
    for coefficient in coefficients[1:]:
        total = call(builder, "fmuladd", total, x, filled(x, coefficient))
    return total


def _logarithm(builder: Any, x: Any) -> Any:
    bits = builder.bitcast(x, ir.VectorType(INT32, WIDTH))
    exponent = builder.ashr(builder.sub(bits, filled(bits, ROOT_HALF_BITS)), filled(bits, 23))
    mantissa = builder.bitcast(builder.sub(bits, builder.shl(exponent, filled(bits, 23))), x.type)
    ratio = builder.fdiv(builder.fsub(mantissa, filled(x, 1.0)), builder.fadd(mantissa, filled(x, 1.0)))
    series = builder.fmul(ratio, _polynomial(builder, ATANH, builder.fmul(ratio, ratio)))
    return call(builder, "fmuladd", builder.sitofp(exponent, x.type), filled(x, math.log(2)), series)


def _in_precision(builder: Any, parts: list[Any], real: Any) -> Any:
    double = ir.VectorType(ir.DoubleType(), WIDTH)
    return pack(builder, *(builder.fpext(part, double) if real.bitwidth == 64 else part for part in parts))


@intrinsic
def uniforms(typing: Any, like: Any, key0: Any, key1: Any, sample: Any, path: Any, paired: Any, flip: Any) -> Any:
    """Return one path's numbers in (0, 1] and [−½, ½] as real and imaginary parts, for 16 samples from ``sample``.

    If ``paired`` is 1, samples 2i and 2i + 1 share their numbers. If ``flip`` is 1, odd samples get half a turn more.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        key0, key1, sample, path, paired, flip = (_Words(builder, splat(builder, arg)) for arg in args[1:])
        sample += _Words(builder, ir.Constant(sample.value.type, list(range(WIDTH))))
        words = threefry((key0, key1), (sample.apply("lshr", paired), path), _Words.rotate)
        first, second = words[0].value, (words[1] ^ sample.apply("and_", flip).apply("shl", 31)).value
        odd = builder.or_(builder.and_(first, filled(first, 2**31 - 1)), filled(first, 1))
        level, turn = builder.sitofp(odd, SINGLE), builder.sitofp(second, SINGLE)
        parts = [builder.fmul(level, filled(level, 2.0**-31)), builder.fmul(turn, filled(turn, 2.0**-32))]
        return _in_precision(builder, parts, like.real)

    return LanesType(like.real)(like, *[types.int32] * 6), emit


@intrinsic
def gaussian(typing: Any, pair: Any) -> Any:
    """Turn `uniforms` into CN(0, 1) by the Box–Muller transform, in single precision."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        parts = [builder.extract_value(args[0], i) for i in range(2)]
        level, turn = (builder.fptrunc(part, SINGLE) if pair.real.bitwidth == 64 else part for part in parts)
        radius = call(builder, "sqrt", call(builder, "fabs", _logarithm(builder, level)))
        square = builder.fmul(turn, turn)
        sine = builder.fmul(turn, _polynomial(builder, HALF_SINE, square))
        cosine = _polynomial(builder, HALF_COSINE, square)
        real = builder.fmul(builder.fsub(cosine, sine), builder.fadd(cosine, sine))
        imag = builder.fmul(builder.fadd(sine, sine), cosine)
        return _in_precision(builder, [builder.fmul(radius, real), builder.fmul(radius, imag)], pair.real)

    return pair(pair), emit


def draw_task(box: Any, drop: int) -> int:
    """Fill ``out`` [drops, blocks, paths, 2, 16] for the path numbers ``paths`` [drops, paths]."""
    out, keys, start, paired, paths = box[0]
    target, key0, key1 = view(out, (drop,)), keys[drop, 0], keys[drop, 1]
    for block in range(out.shape[1]):
        for p in range(out.shape[2]):
            put(
                target,
                block,
                p,
                gaussian(uniforms(target, key0, key1, start + block * WIDTH, paths[drop, p], paired, 0)),
            )
    return 1
