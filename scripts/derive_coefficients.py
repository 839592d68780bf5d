"""Derives the polynomials of the vector maths, and prints them with the error of each fit.

Each interpolates its function at Chebyshev nodes, in high precision, which comes close to the
least maximum error. nested_dask/_simd/maths/coefficients.py holds the results.

The normal quantile's thousands of cubics are not listed there: the package interpolates them in
floats when it compiles. `quantile_cubic` derives any one of them in high precision.
"""

import textwrap

import mpmath
from mpmath import atan, atanh, cos, erf, erfc, erfinv, exp, log, log1p, mpf, pi, sin, sqrt

# Enough for what cancels near zero in the functions below.
DIGITS = 80


def of_square(function, limit):
    """Return an even function as one of its argument's square, and the range of that."""
    return lambda square: function(sqrt(square)), (0, limit**2)


def within(function, limit):
    return function, (-limit, limit)


def widened(function, interval):
    """Leave room for an argument that rounding has put just outside the interval."""
    return function, tuple(end * mpf("1.0001") for end in interval)


def scaled_erfc(t):
    x = 4 * (1 + t) / (1 - t)
    return (1 + 2 * x) * exp(x * x) * erfc(x) - 1


def fits():
    """Return each polynomial's function, interval and number of terms."""
    log_limit = 3 - 2 * sqrt(2)
    return {
        "EXP": (*widened(*within(lambda r: (exp(r) - 1 - r) / r**2, log(2) / 2)), 10),
        "EXP_STEP": (*within(lambda r: (exp(r) - 1) / r, log(2) / 32), 6),
        "LOG_STEP": (*within(lambda r: log1p(r) / r if r else 1, mpf(1) / 32), 7),
        "LOG": (*widened(*of_square(lambda s: 2 * (atanh(s) - s) / s**3, log_limit)), 7),
        "LOG_TAIL": (
            *widened(*of_square(lambda s: 2 * (atanh(s) - s - s**3 / 3) / s**5, log_limit)),
            8,
        ),
        "SIN": (*widened(*of_square(lambda r: (sin(r) - r) / r**3, pi / 4)), 7),
        "COS": (*widened(*of_square(lambda r: (cos(r) - 1 + r**2 / 2) / r**4, pi / 4)), 6),
        "SIN_PI": (*of_square(lambda t: sin(pi * t) / t, mpf(1) / 2), 8),
        "COS_PI": (*of_square(lambda t: cos(pi * t), mpf(1) / 2), 8),
        "SIN_STEP": (*of_square(lambda r: sin(r) / r, pi / 16), 4),
        "COS_STEP": (*of_square(cos, pi / 16), 5),
        "ERF": (*of_square(lambda x: erf(x) / x - 1, mpf(1)), 13),
        "ERFC": (scaled_erfc, (-1, mpf(28 - 4) / (28 + 4)), 24),
        "ATAN": (*of_square(lambda t: (atan(t) - t) / t**3, mpf(1)), 21),
    }


def fitted(function, interval, terms):
    """Return the coefficients, lowest power first, and their largest error before rounding."""
    highest_first, error = mpmath.chebyfit(function, interval, terms, error=True)
    return tuple(map(float, reversed(highest_first))), float(error)


@mpmath.workdps(DIGITS)
def polynomials():
    return {name: fitted(*fit) for name, fit in fits().items()}


@mpmath.workdps(DIGITS)
def quantile_cubic(low, high):
    """Fit the normal quantile between two probabilities."""
    return fitted(lambda p: sqrt(2) * erfinv(2 * p - 1), (mpf(low), mpf(high)), 4)


if __name__ == "__main__":
    for name, (coefficients, error) in polynomials().items():
        numbers = textwrap.fill(", ".join(map(repr, coefficients)) + ",", 80)
        print(f"{name} = (  # Error {error:.1e}\n{textwrap.indent(numbers, '    ')}\n)")
    print(f"# A cubic of the normal quantile: {quantile_cubic(1 / 4, 1 / 4 + 1 / 256)}")
