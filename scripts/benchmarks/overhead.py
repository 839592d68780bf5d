"""Processor seconds for quantities of many entries, on so few draws that all of it is overhead."""

import time

import numpy as np
from report import best_seconds, show

import nested_dask as nd

STRIKES = np.linspace(-2, 2, 1000)
# Each with its draws and the most seconds that they should take.
QUANTITIES = {
    "an f with 1,000 outputs": (
        nd.Expectation(lambda x: np.maximum(x[:, None] - STRIKES, 0)),
        33_000,
        1.3,
    ),
    "a Cdf of 10,000 points": (nd.Cdf(np.linspace(-3, 3, 10_000)), 10_000, 2),
}


def timed(quantity, draws):
    """Return the seconds and the draws of a calibrated run that is cut off at ``draws``."""
    model, costs = nd.problems.get("gaussian").model, []

    def run():
        options = {"rmse": 1e-4, "max_cost": draws, "seed": 1, "workers": 0, "progress": False}
        costs.append(nd.estimate(model, quantity, **options).cost)

    return best_seconds({"run": run}, time.process_time, repeats=1)["run"], costs[-1]


def main():
    for name, (quantity, draws, limit) in QUANTITIES.items():
        seconds, cost = timed(quantity, draws)
        show(f"gaussian, {name}, {cost:,} draws", seconds, at_most=limit, unit=" s")


if __name__ == "__main__":
    main()
