"""The two-week loss on a book of short calls, one on each of 20 correlated shares.

X is a sum of Black-Scholes prices, but its law has no formula. The true values are therefore
stated here, from a numerical integration of `exact_mean` over the 20 outer normals.
"""

import math
from collections.abc import Sequence

import numpy as np

import nested_dask as nd
from nested_dask.problems._formulas import call_price
from nested_dask.problems._market import gbm

SHARES, SPOT, CORRELATION, DRIFT, RATE = 20, 100.0, 0.3, 0.05, 0.03
VOLATILITIES = np.linspace(0.15, 0.45, SHARES)
STRIKES = np.linspace(90.0, 110.0, SHARES)
HORIZON, EXPIRY = 0.04, 0.5
TIME_LEFT = EXPIRY - HORIZON
DISCOUNT = math.exp(-RATE * TIME_LEFT)
THRESHOLD = 100.0

# With equal correlations each column of the Cholesky factor is constant below the diagonal, so a
# running sum does the work of a matrix product.
_FACTOR = np.linalg.cholesky(CORRELATION + (1 - CORRELATION) * np.eye(SHARES))
DIAGONAL, BELOW = _FACTOR.diagonal().copy(), _FACTOR[-1]

# Each is right to within one unit of its last digit.
PROBABILITY = 0.014159
VALUE_AT_RISK = {0.99: 107.147}
SHORTFALL = {0.975: 108.133}


def book_price(spots: Sequence[float], time: float) -> float:
    terms = zip(spots, STRIKES.tolist(), VOLATILITIES.tolist(), strict=True)
    return sum(call_price(spot, strike, RATE, vol, time) for spot, strike, vol in terms)


PRICE_TODAY = book_price([SPOT] * SHARES, EXPIRY)


def outer(g: Sequence[float]) -> tuple[float, ...]:
    """Return the share prices at the horizon."""
    s, earlier = np.empty(SHARES), 0.0
    for i in range(SHARES):
        s[i] = gbm(SPOT, DRIFT, VOLATILITIES[i], HORIZON, earlier + DIAGONAL[i] * g[i])
        earlier += BELOW[i] * g[i]
    return (
        s[0], s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9],
        s[10], s[11], s[12], s[13], s[14], s[15], s[16], s[17], s[18], s[19],
    )  # fmt: skip


def inner(spots: tuple[float, ...], z: Sequence[float]) -> float:
    payoff, earlier = 0.0, 0.0
    for i in range(SHARES):
        share = gbm(spots[i], RATE, VOLATILITIES[i], TIME_LEFT, earlier + DIAGONAL[i] * z[i])
        payoff += max(share - STRIKES[i], 0.0)
        earlier += BELOW[i] * z[i]
    return DISCOUNT * payoff - PRICE_TODAY


model = nd.CompiledModel(outer, inner, outer_dim=SHARES, inner_dim=SHARES)
quantity = nd.Exceedance(THRESHOLD)


def exact_mean(normals: Sequence[float]) -> float:
    """Return X in the scenario that ``outer`` makes of these normals."""
    return book_price(outer(normals), TIME_LEFT) - PRICE_TODAY


def truth() -> float:
    return PROBABILITY


def value_at_risk(level: float) -> float:
    return VALUE_AT_RISK[level]


def shortfall(level: float) -> float:
    return SHORTFALL[level]
