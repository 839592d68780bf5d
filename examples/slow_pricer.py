"""Wrapping existing code that is slow, and returns one value a call.

A bank has bought an Asian call, and holds collateral against the seller's default. How much of the
option's value in a year does it expect the collateral to leave uncovered?
"""

import math
import random

import numpy as np

import nested_dask as nd

STRIKE, RATE, VOLATILITY, COLLATERAL = 100.0, 0.03, 0.25, 5.0
DAYS, MONTHS = 252, 12


# The existing code, which knows nothing of arrays. Each function takes a seed of its own.


def simulate_spot(seed):
    """Return the share price in a year, day by day."""
    normal, spot = random.Random(seed).gauss, 100.0
    for _ in range(DAYS):
        spot *= math.exp(normal(0.05 / DAYS, VOLATILITY / math.sqrt(DAYS)))
    return spot


def price_one_path(spot, seed):
    """Return the discounted payoff of a call on the geometric mean of the next year's fixings."""
    normal, product = random.Random(seed).gauss, 1.0
    for _ in range(MONTHS):
        spot *= math.exp(normal((RATE - VOLATILITY**2 / 2) / MONTHS, VOLATILITY / MONTHS**0.5))
        product *= spot
    return math.exp(-RATE) * max(product ** (1 / MONTHS) - STRIKE, 0.0)


# The wrapper. Seeds come from rng, so that a run can be repeated, shared out and resumed.
# The normals come from another generator, so they cannot be Sobol' points: the draws stay
# independent, and the result's description says why.


def outer(rng, n):
    return [simulate_spot(seed) for seed in rng.integers(2**63, size=n).tolist()]


def inner(rng, spots, k):
    return [
        [price_one_path(spot, seed) for seed in rng.integers(2**63, size=k).tolist()]
        for spot in spots.tolist()
    ]


def uncovered(value):
    return np.maximum(value - COLLATERAL, 0.0)


model = nd.Model(
    outer,
    inner,
    outer_cost=10,  # A scenario takes as long as about 10 paths, so fewer and deeper ones pay.
    block_draws=500,  # Work is shared out and saved in blocks. Keep one to seconds at most.
)
problem = nd.Problem(model, nd.Expectation(uncovered))

if __name__ == "__main__":
    result = nd.estimate(problem, rmse=0.3, max_cost=5e5, seed=1)
    print(result)
