"""A put, expiring in one month, on a call that expires five months later.

From Lemaire and Pagès (2017), with the parameters of the authors' code. Nothing is discounted.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

import nested_dask as nd
from nested_dask.problems._formulas import call_price, crossing, normal_integral
from nested_dask.problems._market import gbm

SPOT, RATE, VOLATILITY = 100.0, 0.03, 0.2
PUT_STRIKE, PUT_EXPIRY = 6.5, 1 / 12
CALL_STRIKE, TIME_LEFT = 100.0, 5 / 12


def outer(g: Sequence[float]) -> float:
    return gbm(SPOT, RATE, VOLATILITY, PUT_EXPIRY, g[0])


def inner(share: float, z: Sequence[float]) -> float:
    return max(gbm(share, RATE, VOLATILITY, TIME_LEFT, z[0]) - CALL_STRIKE, 0.0)


def put_payoff(call: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.maximum(PUT_STRIKE - call, 0.0)


model = nd.CompiledModel(outer, inner)
quantity = nd.Expectation(put_payoff)


def exact_mean(normal: float) -> float:
    """Return X in the scenario that ``outer`` makes of this normal."""
    price = call_price(outer([normal]), CALL_STRIKE, RATE, VOLATILITY, TIME_LEFT)
    return math.exp(RATE * TIME_LEFT) * price


def truth() -> float:
    at_the_money = crossing(exact_mean, PUT_STRIKE)
    return normal_integral(lambda y: PUT_STRIKE - exact_mean(y), high=at_the_money)
