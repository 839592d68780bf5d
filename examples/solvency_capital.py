"""Solvency capital for a savings guarantee, on one-year scenarios from a CSV file.

Savers hold an equity fund worth 100 today. The insurer takes a yearly fee from it, and promises
that it will be worth at least 100 in ten years. The capital required is the 99.5% quantile of the
next year's loss less its mean, and the loss in each scenario is itself a simulated value.
"""

import math
from pathlib import Path

import nested_dask as nd

GUARANTEE, FEE, VOLATILITY = 100.0, 0.015, 0.15
YEARS_LEFT = 9
RESERVE = 5.0  # Set aside today, and so available to meet the liability.

scenarios = nd.Scenarios(
    Path(__file__).with_name("synthetic_scenarios.csv"), columns=["equity", "rate"], id="scenario"
)


def loss(scenario, z):
    """Follow the fund along one risk-neutral path, from the end of the first year."""
    fund, rate = scenario[0], scenario[1]
    fees, discount = 0.0, 1.0
    for shock in z:
        fees += discount * FEE * fund
        fund *= (1 - FEE) * math.exp(rate - VOLATILITY**2 / 2 + VOLATILITY * shock)
        discount *= math.exp(-rate)
    return discount * max(GUARANTEE - fund, 0.0) - fees - RESERVE


problem = nd.Problem(
    nd.CompiledModel(scenarios, loss, inner_dim=YEARS_LEFT),
    {"capital": nd.Quantile(0.995) - nd.Expectation(), "shortfall": nd.ExpectedShortfall(0.99)},
)

if __name__ == "__main__":
    result = nd.estimate(problem, rmse=0.1, seed=1)
    print(result)
    low, high = result["capital"].interval()
    print(f"\nOn these scenarios, hold {low:.2f} to {high:.2f} for each 100 of savings.")
    print(f"Another 2,500 scenarios would move that by about {result['capital'].table_error:.1f}.")
