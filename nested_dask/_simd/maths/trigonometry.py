"""Circular functions of every lane."""

from nested_dask._simd.ir import Value, select
from nested_dask._simd.masked import call_by_lane
from nested_dask._simd.maths import coefficients
from nested_dask._simd.maths.arithmetic import (
    ROUNDER,
    exact_product,
    exact_quotient,
    exact_sum,
    fused,
    mul_add,
    ordered_sum,
    polynomial,
    with_sign_of,
)

_HALF_PI = (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33)
# Past this, three parts of pi / 2 are too few, and the C library takes over.
_HUGE = 2.0**30

_Pair = tuple[Value, Value]


def _quarter(x: Value) -> tuple[Value, _Pair, _Pair]:
    """Write x = k pi / 2 + r. Return k, in low bits, then sin r and cos r, each in two parts."""
    rounded = mul_add(x, 1 / _HALF_PI[0], ROUNDER)
    k = rounded - ROUNDER
    second, second_low = exact_product(k, -_HALF_PI[1])
    r, low = exact_sum(fused(k, -_HALF_PI[0], x), second)
    low += mul_add(k, -_HALF_PI[2], second_low)
    square = r * r
    head, lost = ordered_sum(x.like(1.0), square * -0.5)
    sine = mul_add(square * r, polynomial(square, coefficients.SIN), low * head)
    cosine = mul_add(square * square, polynomial(square, coefficients.COS), mul_add(-r, low, lost))
    return rounded.bits(), (r, sine), (head, cosine)


def _turned(k: Value, sine: _Pair, cosine: _Pair) -> Value:
    """Return sin(r + k pi / 2)."""
    value = select((k & 1).equals(0), sine[0] + sine[1], cosine[0] + cosine[1])
    return (value.bits() ^ ((k & 2) << 62)).from_bits()


def _unless_huge(name: str, x: Value, usual: Value) -> Value:
    result = x.code.variable(usual)
    huge = abs(x) > _HUGE
    with x.code.when(huge.any()):
        result.set(select(huge, call_by_lane(f"@{name}", "double", huge, x), usual))
    return result.get()


def sin(x: Value) -> Value:
    return _unless_huge("sin", x, select(x.equals(0.0), x, _turned(*_quarter(x))))


def cos(x: Value) -> Value:
    k, sine, cosine = _quarter(x)
    return _unless_huge("cos", x, _turned(k + 1, sine, cosine))


def tan(x: Value) -> Value:
    k, sine, cosine = _quarter(x)
    sine, cosine = ordered_sum(*sine), ordered_sum(*cosine)
    even = (k & 1).equals(0)
    top = select(even, sine[0], -cosine[0]), select(even, sine[1], -cosine[1])
    bottom = select(even, cosine[0], sine[0]), select(even, cosine[1], sine[1])
    quotient, rest = exact_quotient(top, bottom)
    return _unless_huge("tan", x, select(x.equals(0.0), x, quotient + rest))


def atan(x: Value) -> Value:
    large = abs(x) > 1.0
    t = select(large, x.like(-1.0) / abs(x), abs(x))
    square = t * t
    head, lost = ordered_sum(select(large, _HALF_PI[0], 0.0), t)
    lost += select(large, _HALF_PI[1], 0.0)
    return with_sign_of(head + mul_add(square * t, polynomial(square, coefficients.ATAN), lost), x)
