"""The one-week loss on a put that expires in three months.

The share follows its real-world drift for the week, and the risk-free rate after it. The problem
is commonly credited to Broadie, Du and Moallemi (2011); it has not been checked against that paper.
"""

import math
from collections.abc import Sequence

import nested_dask as nd
from nested_dask.problems._formulas import (
    crossing,
    normal_cdf,
    normal_integral,
    normal_quantile,
    put_price,
)
from nested_dask.problems._market import gbm

SPOT, DRIFT, RATE, VOLATILITY = 100.0, 0.08, 0.03, 0.2
STRIKE, EXPIRY, HORIZON = 95.0, 0.25, 1 / 52
TIME_LEFT = EXPIRY - HORIZON
DISCOUNT = math.exp(-RATE * TIME_LEFT)
PRICE_TODAY = put_price(SPOT, STRIKE, RATE, VOLATILITY, EXPIRY)
THRESHOLD = 1.221


def outer(g: Sequence[float]) -> float:
    return gbm(SPOT, DRIFT, VOLATILITY, HORIZON, g[0])


def inner(share: float, z: Sequence[float]) -> float:
    payoff = max(STRIKE - gbm(share, RATE, VOLATILITY, TIME_LEFT, z[0]), 0.0)
    return PRICE_TODAY - DISCOUNT * payoff


model = nd.CompiledModel(outer, inner)
quantity = nd.Exceedance(THRESHOLD)


def exact_mean(normal: float) -> float:
    """Return X in the scenario that ``outer`` makes of this normal. It rises with the normal."""
    return PRICE_TODAY - put_price(outer([normal]), STRIKE, RATE, VOLATILITY, TIME_LEFT)


def truth() -> float:
    return normal_cdf(-crossing(exact_mean, THRESHOLD))


def value_at_risk(level: float) -> float:
    return exact_mean(normal_quantile(level))


def shortfall(level: float) -> float:
    return normal_integral(exact_mean, low=normal_quantile(level)) / (1 - level)
