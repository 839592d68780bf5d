"""The expansion of the bias in h = 1/K (Giorgi, Lemaire and Pagès).

With k_i the cumulants of F given Y and B the partial Bell polynomials, the term in h^r of
E g(X_K) is the sum over l = r+1..2r of E[g^(l)(X) B_(r,l-r)(k_2/2, k_3/3, ...)] / r!.
Integrating by parts moves the derivatives from g onto the density of X.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev

from nested_dask._types import Floats

# Interpolation points for a numerical derivative, and the noise in their Chebyshev coefficients.
POINTS = 96
NOISE = 4e-15


def partial_bell(n: int, k: int, x: Sequence[Floats]) -> Floats:
    """Return B_(n,k)(x[0], x[1], ...), by the recurrence on the size of the first part."""
    zero = np.zeros(np.broadcast_shapes(*(value.shape for value in x)))
    if k > n:
        return zero
    # After j rounds, row[extra] is B_(j+extra, j).
    row = [zero + 1] + [zero] * (n - k)
    for j in range(1, k + 1):
        row = [
            sum(
                (
                    math.comb(j + extra - 1, i) * 1.0 * x[i] * row[extra - i]
                    for i in range(extra + 1)
                ),
                zero,
            )
            for extra in range(n - k + 1)
        ]
    return row[-1]


def derivative_factors(order: int, cumulants: Sequence[Floats]) -> dict[int, Floats]:
    """Return, by l, the factor on g^(l)(X) in the term h^order. ``cumulants`` starts at k_2."""
    scaled = [cumulant / index for index, cumulant in enumerate(cumulants[:order], start=2)]
    return {
        order + k: partial_bell(order, k, scaled) / float(math.factorial(order))
        for k in range(1, order + 1)
    }


def remaining_bias_factor(depth: int, root: float, alpha: float) -> float:
    """Return the factor on c_R h^(alpha R) in the bias that R weighted levels leave."""
    return float((-1) ** (depth - 1) * float(root) ** (-alpha * depth * (depth - 1) / 2))


def interpolation_offsets() -> Floats:
    """Return the points of (-1, 1) at which `derivative_at_zero` needs a function's values."""
    return np.cos(np.pi * (np.arange(POINTS) + 0.5) / POINTS)


def derivative_at_zero(values: Floats, degree: int) -> float | None:
    """Differentiate the function through these values. Return None if it is not smooth."""
    coefficients = np.linalg.solve(
        chebyshev.chebvander(interpolation_offsets(), POINTS - 1), values
    )
    # Rounding noise in the later coefficients would swamp a high derivative, so they are cut off.
    (significant,) = np.nonzero(np.abs(coefficients) > NOISE * np.abs(values).max())
    if not len(significant):
        return 0.0
    if significant[-1] >= POINTS - 8:
        return None
    derivative = chebyshev.chebder(coefficients[: significant[-1] + 1], degree)
    return float(chebyshev.chebval(0.0, derivative))
