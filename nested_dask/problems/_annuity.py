"""What an insurer's guarantee on a fund is worth in a year, with nine years left to run.

The guarantee makes the fund up to its premium at the end. The fund is followed month by month, as
it would be in a real model, so each inner draw takes 108 normals.
"""

import math
from collections.abc import Sequence

import nested_dask as nd
from nested_dask.problems._formulas import crossing, normal_cdf, put_price
from nested_dask.problems._market import gbm

PREMIUM, DRIFT, RATE, FEE, VOLATILITY = 100.0, 0.055, 0.03, 0.015, 0.2
YEARS_LEFT = 9
MONTHS = 12 * YEARS_LEFT
DISCOUNT = math.exp(-RATE * YEARS_LEFT)
THRESHOLD = 28.8896698539


def outer(g: Sequence[float]) -> float:
    return gbm(PREMIUM, DRIFT, VOLATILITY, 1.0, g[0])


def inner(fund: float, z: Sequence[float]) -> float:
    for month in range(MONTHS):
        fund = gbm(fund, RATE - FEE, VOLATILITY, 1 / 12, z[month])
    return DISCOUNT * max(PREMIUM - fund, 0.0)


model = nd.CompiledModel(outer, inner, inner_dim=MONTHS)
quantity = nd.Exceedance(THRESHOLD)


def exact_mean(normal: float) -> float:
    """Return X in the scenario that ``outer`` makes of this normal. It falls with the normal."""
    after_fees = outer([normal]) * math.exp(-FEE * YEARS_LEFT)
    return put_price(after_fees, PREMIUM, RATE, VOLATILITY, YEARS_LEFT)


def truth() -> float:
    return normal_cdf(crossing(exact_mean, THRESHOLD))
