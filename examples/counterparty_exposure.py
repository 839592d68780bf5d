"""Counterparty exposure by date: what would be lost, on average and at worst, on a default.

A bank holds a call on a share and has written a put, both with one client and for two years. The
scenario is the share's real-world path. At each quarter, the inner draws value what is left of the
trade, so X has an entry for each date. The figures are made up.
"""

import numpy as np

import nested_dask as nd

SPOT, DRIFT, RATE, VOLATILITY = 100.0, 0.06, 0.03, 0.25
CALL_STRIKE, PUT_STRIKE, EXPIRY = 105.0, 90.0, 2.0
DATES = np.arange(1, 8) / 4


def grown(spot, drift, years, shocks):
    return spot * np.exp((drift - VOLATILITY**2 / 2) * years + VOLATILITY * shocks)


def paths(rng, n):
    steps = np.sqrt(np.diff(DATES, prepend=0)) * rng.standard_normal((n, len(DATES)))
    return grown(SPOT, DRIFT, DATES, steps.cumsum(axis=1))


def values(rng, spots, k):
    """Return the discounted payoff from each date: shape (scenarios, k, dates)."""
    left = EXPIRY - DATES
    # Each date's value is a mean of its own, so one normal can serve them all.
    shocks = np.sqrt(left) * rng.standard_normal((len(spots), k, 1))
    final = grown(spots[:, None], RATE, left, shocks)
    payoff = np.maximum(final - CALL_STRIKE, 0) - np.maximum(PUT_STRIKE - final, 0)
    return np.exp(-RATE * left) * payoff


def exposure(x):
    return np.maximum(x, 0)


problem = nd.Problem(
    nd.Model(paths, values),
    {
        "expected": nd.Expectation(exposure, names=DATES),
        "potential": nd.Quantile(0.95, of=exposure, names=DATES),
    },
)

if __name__ == "__main__":
    result = nd.estimate(problem, relative_rmse=0.02, seed=1)
    print(result)
    peak, date = max(zip(result["potential"].value, DATES, strict=True))
    print(f"\nPotential exposure peaks at {peak:.0f}, after {date} years.")
