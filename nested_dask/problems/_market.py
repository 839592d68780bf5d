"""The share price that the financial problems have in common."""

import math


def gbm(spot: float, drift: float, volatility: float, time: float, normal: float) -> float:
    """Return a geometric Brownian motion's value after ``time``, from one standard normal."""
    trend = (drift - 0.5 * volatility * volatility) * time
    return spot * math.exp(trend + volatility * math.sqrt(time) * normal)
