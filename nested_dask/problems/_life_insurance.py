"""The one-year loss of own funds on a ten-year with-profit savings contract.

From Boumezoued, Lemaire, Pagès and Truc (2025), with the parameters of the authors' code. The
insurer holds the reserve in shares, credits policyholders with most of each year's gain, and
sells shares to pay those who leave. What is left after the last year is its own.
"""

import math
from collections.abc import Sequence

import nested_dask as nd
from nested_dask.problems._formulas import (
    crossing,
    normal_cdf,
    normal_integral,
    normal_pdf,
    normal_quantile,
)
from nested_dask.problems._market import gbm

DRIFT, RATE, VOLATILITY = 0.08, 0.05, 0.15
RESERVE, PARTICIPATION, EXIT_RATE, YEARS = 1000.0, 0.85, 0.02, 10
DISCOUNT = math.exp(-RATE * (YEARS - 1))
THRESHOLD = 252.75873881


def liability(years: int) -> float:
    """Return the market value of a reserve of 1, with ``years`` to run."""
    d = RATE / VOLATILITY - VOLATILITY / 2
    mean_gain = VOLATILITY * (normal_pdf(d) + d * normal_cdf(d))
    growth = math.exp(-RATE) * (1 + PARTICIPATION * mean_gain)
    value = 1.0
    for _ in range(years):
        value = growth * (EXIT_RATE + (1 - EXIT_RATE) * value)
    return value


OWN_FUNDS_TODAY = RESERVE * (1 - liability(YEARS))


def outer(g: Sequence[float]) -> tuple[float, float]:
    """Return the assets and the reserve after the first year's exits."""
    growth = gbm(1.0, DRIFT, VOLATILITY, 1.0, g[0])
    reserve = RESERVE * (1.0 + PARTICIPATION * max(math.log(growth), 0.0))
    return RESERVE * growth - EXIT_RATE * reserve, (1.0 - EXIT_RATE) * reserve


def inner(y: tuple[float, float], z: Sequence[float]) -> float:
    assets, reserve = y[0], y[1]
    for year in range(YEARS - 1):
        log_return = RATE - 0.5 * VOLATILITY * VOLATILITY + VOLATILITY * z[year]
        reserve *= 1.0 + PARTICIPATION * max(log_return, 0.0)
        assets = assets * math.exp(log_return) - EXIT_RATE * reserve
        reserve *= 1.0 - EXIT_RATE
    # Everyone who is left is paid at the end.
    return OWN_FUNDS_TODAY - DISCOUNT * (assets - reserve)


model = nd.CompiledModel(outer, inner, inner_dim=YEARS - 1)
quantity = nd.Exceedance(THRESHOLD)


def exact_mean(normal: float) -> float:
    """Return X in the scenario that ``outer`` makes of this normal."""
    assets, reserve = outer([normal])
    return OWN_FUNDS_TODAY - (assets - reserve * liability(YEARS - 1))


def truth() -> float:
    return normal_cdf(crossing(exact_mean, THRESHOLD))


def value_at_risk(level: float) -> float:
    return exact_mean(-normal_quantile(level))


def shortfall(level: float) -> float:
    edge = -normal_quantile(level)
    kink = min(VOLATILITY / 2 - DRIFT / VOLATILITY, edge)  # Where the year's gain turns positive.
    tail = normal_integral(exact_mean, high=kink) + normal_integral(exact_mean, kink, edge)
    return tail / (1 - level)
