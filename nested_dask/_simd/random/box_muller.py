"""The Box-Muller transform of two random words, in two forms that agree to about 1e-13.

The first word gives u in (0, 1] from all its 64 bits, so the radius sqrt(-2 log u) reaches 9.4.
The second gives the angle: its lowest four bits pick one of 16 sectors, and the word, read as a
signed fraction, is the distance from that sector's middle.

AVX-512 holds a table of 16 in registers, which shortens the polynomials and spares the divider.
Other CPUs would have to read tables from memory, and do better with series.
"""

import math

from nested_dask._simd import avx512
from nested_dask._simd.ir import LANES, Value, intrinsic, select
from nested_dask._simd.maths import coefficients
from nested_dask._simd.maths.arithmetic import (
    SIGN_BIT,
    bits_of,
    mul_add,
    polynomial,
    split_exponent,
)
from nested_dask._simd.native import has_avx512

_SECTOR = math.pi / 8
_MIDDLES = [(sector - 3.5) * _SECTOR for sector in range(16)]
# The numbers of five significant bits, from 1 down to just above a half.
_ROUND_NUMBERS = [1 - step / 32 for step in range(16)]


def squared_radius(word: Value) -> Value:
    scaled = (word | 1).cast("uitofp", "double")  # 2^64 u
    return _square_by_table(scaled) if has_avx512() else _square_by_series(scaled)


def normal_pair(square: Value, word: Value) -> tuple[Value, Value]:
    """Return two independent standard normals, from a squared radius and another word."""
    return _pair_by_table(square, word) if has_avx512() else _pair_by_series(square, word)


def _square_by_series(scaled: Value) -> Value:
    k, m = split_exponent(scaled)
    s = (m - 1.0) / (m + 1.0)
    series = polynomial(s * s, [-2 * each for each in (2.0, *coefficients.LOG)])
    return mul_add(s, series, (k.like(64.0) - k) * (2 * math.log(2)))


def _pair_by_series(square: Value, word: Value) -> tuple[Value, Value]:
    # Three bits of the sector lead the angle on a half circle, and the fourth picks the half.
    fraction = ((word & 7) << 49) | ((word ^ SIGN_BIT) >> 15)
    turn = (fraction | bits_of(1.0)).from_bits() - 1.5
    radius = (intrinsic("sqrt", square).bits() ^ ((word >> 3) << 63)).from_bits()
    cosine = polynomial(turn * turn, coefficients.COS_PI)
    sine = polynomial(turn * turn, coefficients.SIN_PI) * turn
    return radius * cosine, radius * sine


def _square_by_table(scaled: Value) -> Value:
    """Write u = c (1 + r), where c has five significant bits and is ``steps`` such below 1."""
    depth = scaled.code.constant("i64", bits_of(2.0**64) + 2**47) - scaled.bits()
    steps = depth >> 48
    inverse = avx512.look_up([2.0**-64 / c for c in _ROUND_NUMBERS], steps)
    r = mul_add(scaled, (inverse.bits() + (depth & -(2**52))).from_bits(), -1.0)
    # -2 log c rises evenly with the steps, but for a ripple that repeats at each halving.
    slope = math.log(2) / 8
    ripple = [-2 * math.log(c) - step * slope for step, c in enumerate(_ROUND_NUMBERS)]
    rough = mul_add(steps.cast("sitofp", "double"), slope, avx512.look_up(ripple, steps))
    return mul_add(r, polynomial(r, [-2 * each for each in coefficients.LOG_STEP]), rough)


def _pair_by_table(square: Value, word: Value) -> tuple[Value, Value]:
    offset, unit = word.cast("sitofp", "double"), _SECTOR / 2.0**64
    even = [each * unit ** (2 * n) for n, each in enumerate(coefficients.COS_STEP)]
    odd = [each * unit ** (2 * n + 1) for n, each in enumerate(coefficients.SIN_STEP)]
    cosine, sine = polynomial(offset * offset, even), polynomial(offset * offset, odd) * offset
    x = avx512.look_up([math.cos(angle) for angle in _MIDDLES], word)
    y = avx512.look_up([math.sin(angle) for angle in _MIDDLES], word)
    # The divider is slow but otherwise idle, so it takes half of the roots.
    first_half = word.code.lane_numbers() < LANES // 2
    radius = select(first_half, intrinsic("sqrt", square), _root(square))
    return radius * mul_add(x, cosine, -(y * sine)), radius * mul_add(y, cosine, x * sine)


def _root(square: Value) -> Value:
    """Refine a rough root by the series of 1 / sqrt(1 - e), where e is below 2^-13."""
    inverse = avx512.rough_inverse_root(square + 1e-300)  # Finite also for a square of zero.
    root = square * inverse
    e = mul_add(-root, inverse, 1.0)
    return mul_add(root * e, polynomial(e, (1 / 2, 3 / 8, 5 / 16)), root)
