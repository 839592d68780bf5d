"""Floating-point building blocks: polynomials, exact sums and products, and powers of two."""

import struct
from collections.abc import Sequence

from nested_dask._simd import avx512
from nested_dask._simd.ir import LANES, Operand, Value, intrinsic, select, shuffle
from nested_dask._simd.native import has_avx512

# Adding this rounds a number to a whole one, which then stands in the low bits of the sum.
ROUNDER = 1.5 * 2.0**52
SIGN_BIT = -(2**63)
_AVX2_LANES = 4


def bits_of(number: float) -> int:
    return int(struct.unpack("q", struct.pack("d", number))[0])


def mul_add(a: Operand, b: Operand, c: Operand) -> Value:
    """Return a b + c, in one instruction where the CPU has it."""
    return intrinsic("fmuladd", a, b, c)


def fused(a: Operand, b: Operand, c: Operand) -> Value:
    """Return a b + c, rounded once on every CPU."""
    return intrinsic("fma", a, b, c)


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = mul_add(total, x, coefficient)
    return total


def ordered_sum(large: Value, small: Value) -> tuple[Value, Value]:
    """Return a sum and its rounding error, where ``large`` is zero or has the larger exponent."""
    total = large + small
    return total, (large - total) + small


def exact_sum(a: Value, b: Value) -> tuple[Value, Value]:
    """Return a sum and its rounding error."""
    total = a + b
    share = total - a
    return total, (a - (total - share)) + (b - share)


def exact_product(a: Value, b: Operand) -> tuple[Value, Value]:
    """Return a product and its rounding error."""
    product = a * b
    return product, fused(a, b, -product)


def exact_quotient(top: tuple[Value, Value], bottom: tuple[Value, Value]) -> tuple[Value, Value]:
    """Divide two numbers that are each a value and a small correction, and return another."""
    inverse = bottom[0].like(1.0) / bottom[0]
    quotient = top[0] * inverse
    rest = fused(-quotient, bottom[0], top[0]) + mul_add(-quotient, bottom[1], top[1])
    return quotient, rest * inverse


def at_most(x: Value, limit: float) -> Value:
    """Return the smaller of the two, and keep NaN."""
    return select(x > limit, limit, x)


def clamp(x: Value, low: float, high: float) -> Value:
    return at_most(select(x < low, low, x), high)


def may_exceed(x: Value, limit: float) -> Value:
    """Return one flag, which is set if any lane is NaN or above ``limit`` in size, or nearly.

    It goes by the sum of the squares, which takes AVX2 a third of the time that comparing does.
    """
    total = x * x
    for start in range(_AVX2_LANES, LANES, _AVX2_LANES):
        part = shuffle(x, x, [(start + lane) % LANES for lane in range(LANES)])
        total = mul_add(part, part, total)
    first, *others = (total.lane(lane) for lane in range(_AVX2_LANES))
    return ~(sum(others, first) < limit**2)


def with_sign_of(magnitude: Value, x: Value) -> Value:
    return intrinsic("copysign", magnitude, x)


def power_of_two(k: Value) -> Value:
    """Return 2^k for a whole k from -1022 to 1023."""
    return ((k + (ROUNDER + 1023)).bits() << 52).from_bits()


def scale(x: Value, k: Value) -> Value:
    """Return x 2^k for a whole k within 2000 of zero, rounded once if x is of moderate size."""
    if x.wide and has_avx512():
        return avx512.scale(x, k)
    half = mul_add(k, 0.5, ROUNDER) - ROUNDER
    return x * power_of_two(half) * power_of_two(k - half)


def split_exponent(x: Value) -> tuple[Value, Value]:
    """Return k and m with x = 2^k m and m from sqrt(1/2) to sqrt(2), for a normal x above 0."""
    low = bits_of(0.5**0.5)
    shifted = x.bits() + (bits_of(1.0) - low)
    k = ((shifted >> 52) | bits_of(2.0**52)).from_bits() - (2.0**52 + 1023)
    return k, ((shifted & (2**52 - 1)) + low).from_bits()
