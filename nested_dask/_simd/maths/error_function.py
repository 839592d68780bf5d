"""The error function and its complement, of every lane."""

from nested_dask._simd.ir import Value, select
from nested_dask._simd.maths import coefficients
from nested_dask._simd.maths.arithmetic import (
    at_most,
    exact_product,
    exact_quotient,
    exact_sum,
    mul_add,
    ordered_sum,
    polynomial,
    scale,
    with_sign_of,
)
from nested_dask._simd.maths.exponentials import exp_parts


def _upper_tail(x: Value) -> Value:
    """Return erfc|x| as exp(-x^2) (1 + p) / (1 + 2 |x|), where p is small and smooth."""
    x = at_most(abs(x), 28.0)
    # The variable is (x - 4) / (x + 4), in a form that is accurate where p is steep, near x = 0.
    p = polynomial(mul_add(x / (x + 4.0), 2.0, -1.0), coefficients.ERFC)
    one = x.like(1.0)
    ratio, ratio_low = exact_quotient(ordered_sum(one, p), exact_sum(one, x * 2.0))
    k, r, tail = exp_parts(*exact_product(x, -x))
    growth = r + tail
    return scale(ratio + mul_add(ratio, growth, mul_add(ratio_low, growth, ratio_low)), k)


def _near_zero(x: Value) -> Value:
    """Return erf(x) / x - 1, for |x| up to 1."""
    return polynomial(x * x, coefficients.ERF)


def erf(x: Value) -> Value:
    far = with_sign_of(x.like(1.0) - _upper_tail(x), x)
    return select(abs(x) < 1.0, mul_add(x, _near_zero(x), x), far)


def erfc(x: Value) -> Value:
    tail = _upper_tail(x)
    head, lost = ordered_sum(x.like(1.0), -x)
    near = head + mul_add(-x, _near_zero(x), lost)
    return select(abs(x) < 0.75, near, select(x < 0.0, x.like(2.0) - tail, tail))
