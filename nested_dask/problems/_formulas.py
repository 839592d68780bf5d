"""Formulas behind the true values. They avoid SciPy, whose import would outlast them all."""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

normal_pdf = NormalDist().pdf
normal_quantile = NormalDist().inv_cdf

# A standard normal lies beyond this with a probability below 1e-32.
FAR = 12.0


def normal_cdf(x: float) -> float:
    return 0.5 * math.erfc(-x / math.sqrt(2.0))


def normal_integral(f: Callable[[float], float], low: float = -FAR, high: float = FAR) -> float:
    """Return E[f(Y); low < Y < high] for a standard normal Y, where f is smooth in that range."""
    nodes, weights = np.polynomial.legendre.leggauss(16)
    edges = np.linspace(low, high, max(math.ceil(high - low), 1) + 1)
    half = (edges[1] - edges[0]) / 2
    points = (edges[:-1] + half)[:, None] + half * nodes
    values = [[f(y) * normal_pdf(y) for y in panel] for panel in points.tolist()]
    return float(half * np.sum(values @ weights))


def crossing(f: Callable[[float], float], value: float) -> float:
    """Return the y at which a monotone f equals ``value``, by bisection."""
    below, above = (-FAR, FAR) if f(-FAR) < f(FAR) else (FAR, -FAR)
    for _ in range(64):
        middle = (below + above) / 2
        below, above = (middle, above) if f(middle) < value else (below, middle)
    return middle


def call_price(spot: float, strike: float, rate: float, volatility: float, time: float) -> float:
    """Return the Black-Scholes price of a European call."""
    spread = volatility * math.sqrt(time)
    discounted = strike * math.exp(-rate * time)
    d = math.log(spot / discounted) / spread + spread / 2
    return spot * normal_cdf(d) - discounted * normal_cdf(d - spread)


def put_price(spot: float, strike: float, rate: float, volatility: float, time: float) -> float:
    """Return the Black-Scholes price of a European put, by put-call parity."""
    return call_price(spot, strike, rate, volatility, time) - spot + strike * math.exp(-rate * time)
