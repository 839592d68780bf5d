"""Exponentials, logarithms, powers and hyperbolic functions of every lane."""

from decimal import Context
from math import inf, nan

from nested_dask._simd import avx512
from nested_dask._simd.ir import Value, intrinsic, select
from nested_dask._simd.maths import coefficients
from nested_dask._simd.maths.arithmetic import (
    ROUNDER,
    at_most,
    clamp,
    exact_product,
    exact_quotient,
    exact_sum,
    fused,
    may_exceed,
    mul_add,
    ordered_sum,
    polynomial,
    power_of_two,
    scale,
    split_exponent,
    with_sign_of,
)
from nested_dask._simd.native import has_avx512

# Each constant is the sum of its two parts. The first part of log(2) has 32 bits, so that its
# product with an exponent is exact.
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
_LOG2_E = (1.4426950408889634, 2.0355273740931033e-17)
_LOG10_E = (0.4342944819032518, 1.098319650216765e-17)
_TWO_THIRDS = (0.6666666666666666, 3.700743415417188e-17)
# In decimal, so that they are correctly rounded whatever the C library.
_DIGITS = Context(prec=30)
_ROOTS_OF_TWO = [float(_DIGITS.power(2, _DIGITS.divide(n, 16))) for n in range(16)]


def _reduce(x: Value) -> tuple[Value, Value]:
    """Return the whole k nearest to x / log(2), and x less k times the first part of log(2)."""
    k = mul_add(x, _LOG2_E[0], ROUNDER) - ROUNDER
    return k, mul_add(k, -_LOG_2[0], x)


def exp_parts(x: Value, correction: Value | None = None) -> tuple[Value, Value, Value]:
    """Return k, r and a small t, with exp(x + correction) = 2^k (1 + r + t)."""
    k, head = _reduce(x)
    rest = k * -_LOG_2[1] if correction is None else mul_add(k, -_LOG_2[1], correction)
    r, lost = ordered_sum(head, rest)
    return k, r, mul_add(r * r, polynomial(r, coefficients.EXP), mul_add(lost, r, lost))


def _exp_near_zero(r: Value) -> Value:
    return polynomial(r, (1.0, 1.0, *coefficients.EXP))


def exp(x: Value) -> Value:
    if not x.wide:
        return _exp_anywhere(x)
    if has_avx512():
        return _exp_by_table(clamp(x, -746.0, 710.0))
    # Without AVX-512, the care that the ends of the range need is a third of the work. Both ways
    # give the same bits, so no lane's value depends on the others.
    k, head = _reduce(x)
    result = x.code.variable(_exp_near_zero(mul_add(k, -_LOG_2[1], head)) * power_of_two(k))
    with x.code.when(may_exceed(x, 700.0)):
        result.set(_exp_anywhere(x))
    return result.get()


def _exp_anywhere(x: Value) -> Value:
    k, head = _reduce(clamp(x, -746.0, 710.0))
    return scale(_exp_near_zero(mul_add(k, -_LOG_2[1], head)), k)


def _exp_by_table(x: Value) -> Value:
    """Take k in sixteenths, which halves the polynomial."""
    rounded = mul_add(x, _LOG2_E[0], ROUNDER / 16)
    k = rounded - ROUNDER / 16
    r = mul_add(k, -_LOG_2[1], mul_add(k, -_LOG_2[0], x))
    root = avx512.look_up(_ROOTS_OF_TWO, rounded.bits())
    return avx512.scale(mul_add(root * r, polynomial(r, coefficients.EXP_STEP), root), k)


def exp2(x: Value) -> Value:
    x = clamp(x, -1076.0, 1025.0)
    k = (x + ROUNDER) - ROUNDER
    return scale(_exp_near_zero((x - k) * sum(_LOG_2)), k)


def _expm1_parts(x: Value) -> tuple[Value, Value, Value]:
    """Return k, and two numbers whose sum is (exp(x) - 1) / 2^k."""
    k, r, tail = exp_parts(x)
    head, lost = ordered_sum(x.like(1.0) - power_of_two(-at_most(k, 100.0)), r)
    return k, head, lost + tail


def expm1(x: Value) -> Value:
    k, head, tail = _expm1_parts(clamp(x, -40.0, 710.0))
    return with_sign_of(scale(head + tail, k), x)


def tanh(x: Value) -> Value:
    k, head, tail = _expm1_parts(at_most(abs(x), 20.0) * 2.0)
    top = ordered_sum(head, tail)
    bottom, lost = exact_sum(top[0], power_of_two(x.like(1.0) - k))
    quotient, rest = exact_quotient(top, (bottom, lost + top[1]))
    return with_sign_of(quotient + rest, x)


def _half_sum(x: Value, sign: float) -> Value:
    """Return (exp|x| + sign exp(-|x|)) / 2."""
    k, r, tail = exp_parts(at_most(abs(x), 711.0))
    head, lost = ordered_sum(x.like(1.0), r)
    rising = ordered_sum(head, lost + tail)
    falling = exact_quotient((power_of_two(at_most(k, 100.0) * -2.0) * sign, x.like(0.0)), rising)
    total, lost = ordered_sum(rising[0], falling[0])
    return scale(total + (lost + (rising[1] + falling[1])), k - 1.0)


def cosh(x: Value) -> Value:
    return _half_sum(x, 1.0)


def sinh(x: Value) -> Value:
    return select(abs(x) < 2.0**-27, x, with_sign_of(_half_sum(x, -1.0), x))


def _split(x: Value) -> tuple[Value, Value]:
    """Return k and f with x = 2^k (1 + f), also for a subnormal x."""
    tiny = x < 2.0**-1022
    k, m = split_exponent(select(tiny, x * 2.0**54, x))
    return select(tiny, k - 54.0, k), m - 1.0


def _log_limits(x: Value, regular: Value) -> Value:
    return select(x > 0.0, select(x < inf, regular, x), select(x.equals(0.0), -inf, nan))


def log(x: Value, correction: Value | None = None) -> Value:
    if not x.wide or has_avx512():
        return _log_limits(x, _log_of_parts(*_split(x), correction))
    # As in `exp`. Any x that is not normal and above zero gives a k of 1022 or more in size.
    k, m = split_exponent(x)
    result = x.code.variable(_log_of_parts(k, m - 1.0, correction))
    with x.code.when(may_exceed(k, 1000.0)):
        result.set(_log_limits(x, _log_of_parts(*_split(x), correction)))
    return result.get()


def _log_of_parts(k: Value, f: Value, correction: Value | None) -> Value:
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f: the leading term f is exact.
    s = f / (f + 2.0)
    square = s * s
    small = k * _LOG_2[1] if correction is None else mul_add(k, _LOG_2[1], correction)
    rest = mul_add(s, mul_add(square, polynomial(square, coefficients.LOG), -f), small)
    return mul_add(k, _LOG_2[0], f) + rest


def log1p(x: Value) -> Value:
    total, lost = exact_sum(x, x.like(1.0))
    return select(abs(x) < 2.0**-54, x, log(total, lost / total))


def _long_log(x: Value) -> tuple[Value, Value]:
    """Return two numbers whose sum is log(x) to about 65 bits, for a finite x above zero."""
    k, f = _split(x)
    s, s_low = exact_quotient((f, x.like(0.0)), ordered_sum(x.like(2.0), f))
    square, square_low = exact_product(s, s)
    cube, cube_low = exact_product(square, s)
    third, third_low = exact_product(cube, _TWO_THIRDS[0])
    third_low += mul_add(mul_add(square_low, s, cube_low), _TWO_THIRDS[0], cube * _TWO_THIRDS[1])
    # The series has slope 2 / (1 - s^2), which carries the correction to s.
    small = mul_add(s_low, polynomial(square, (2.0, 2.0, 2.0)), third_low)
    small = mul_add(cube * square, polynomial(square, coefficients.LOG_TAIL), small)
    head, first_loss = ordered_sum(k * _LOG_2[0], s * 2.0)
    head, second_loss = ordered_sum(head, third)
    return ordered_sum(head, mul_add(k, _LOG_2[1], first_loss + second_loss + small))


def _log_times(x: Value, factor: tuple[float, float]) -> Value:
    head, tail = _long_log(x)
    return _log_limits(x, fused(head, factor[0], mul_add(tail, factor[0], head * factor[1])))


def log2(x: Value) -> Value:
    return _log_times(x, _LOG2_E)


def log10(x: Value) -> Value:
    return _log_times(x, _LOG10_E)


def power(x: Value, y: Value) -> Value:
    size = abs(x)
    head, tail = _long_log(size)
    exponent, lost = exact_product(_log_limits(size, head), y)
    correction = select(abs(exponent) < 746.0, mul_add(tail, y, lost), 0.0)
    k, r, rest = exp_parts(clamp(exponent, -746.0, 710.0), correction)
    leading, lost = ordered_sum(x.like(1.0), r)
    result = scale(leading + (lost + rest), k)
    result = select(y.equals(0.0) | (size.equals(1.0) & y.equals(y)) | x.equals(1.0), 1.0, result)
    whole = intrinsic("floor", y).equals(y)
    odd = whole & ~intrinsic("floor", y * 0.5).equals(y * 0.5)
    result = select(odd, with_sign_of(result, x), result)
    return select((x < 0.0) & (x > -inf) & ~whole, nan, result)
