"""What it is worth to learn two treatments' response rates before choosing between them.

The model of Brennan et al. (2007), as given by Giles and Goda (2018), who report 248. It has 19
normal parameters, numbered as they number them. The two response rates (X5, X14) and the two
durations of response (X7, X16) have pairwise correlation 0.6; the others are independent.
"""

import math
from collections.abc import Sequence

import nested_dask as nd
from nested_dask.problems._formulas import normal_cdf, normal_integral, normal_pdf

VALUE_OF_A_YEAR = 1e4
CORRELATION = 0.6

# The sum and the difference of two standardised parameters are independent, so each correlated
# pair is drawn as a part that both share and a part that they take with opposite signs.
SHARED = math.sqrt((1 + CORRELATION) / 2)
OPPOSED = math.sqrt((1 - CORRELATION) / 2)
SHARED_KNOWN = CORRELATION / SHARED  # Of the durations' shared part, what the rates reveal.
SHARED_UNKNOWN = math.sqrt(SHARED**2 - SHARED_KNOWN**2)


def outer(g: Sequence[float]) -> tuple[float, float, float]:
    """Return the two response rates, and the shift that they imply in the durations."""
    x5 = 0.7 + 0.1 * (SHARED * g[0] + OPPOSED * g[1])
    x14 = 0.8 + 0.1 * (SHARED * g[0] - OPPOSED * g[1])
    return x5, x14, SHARED_KNOWN * g[0]


def inner(y: tuple[float, float, float], z: Sequence[float]) -> tuple[float, float]:
    """Return the net benefit of each treatment."""
    x5, x14 = y[0], y[1]
    shared = y[2] + SHARED_UNKNOWN * z[0]
    x7 = 3.0 + 0.5 * (shared + OPPOSED * z[1])
    x16 = 3.0 + 1.0 * (shared - OPPOSED * z[1])
    x1, x11 = 1000.0 + z[2], 1500.0 + z[3]
    x2, x12 = 0.1 + 0.02 * z[4], 0.08 + 0.02 * z[5]
    x3, x13 = 5.2 + z[6], 6.1 + z[7]
    x4 = 400.0 + 200.0 * z[8]
    x6, x15 = 0.3 + 0.1 * z[9], 0.3 + 0.05 * z[10]
    x8, x17 = 0.25 + 0.1 * z[11], 0.2 + 0.05 * z[12]
    x9, x18 = -0.1 + 0.02 * z[13], -0.1 + 0.02 * z[14]
    x10, x19 = 0.5 + 0.2 * z[15], 0.5 + 0.2 * z[16]
    return (
        VALUE_OF_A_YEAR * (x5 * x6 * x7 + x8 * x9 * x10) - x1 - x2 * x3 * x4,
        VALUE_OF_A_YEAR * (x14 * x15 * x16 + x17 * x18 * x19) - x11 - x12 * x13 * x4,
    )


model = nd.CompiledModel(outer, inner, outer_dim=2, inner_dim=17)
quantity = nd.ValueOfInformation()


def exact_advantage(g0: float, g1: float) -> float:
    """Return the first treatment's mean benefit less the second's, given the outer normals."""
    # No term of a benefit holds one inner normal twice, so its mean is its value at z = 0.
    first, second = inner(outer([g0, g1]), [0.0] * 17)
    return first - second


def truth() -> float:
    def mean_gain(g0: float) -> float:
        # The advantage is linear in g1, so given g0 it is normal.
        mean = exact_advantage(g0, 0.0)
        spread = abs(exact_advantage(g0, 1.0) - mean)
        return mean * normal_cdf(mean / spread) + spread * normal_pdf(mean / spread)

    mean_advantage = normal_integral(lambda g0: exact_advantage(g0, 0.0))
    return normal_integral(mean_gain) - max(mean_advantage, 0.0)
