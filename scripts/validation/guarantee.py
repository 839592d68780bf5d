"""A variable annuity's death and maturity guarantees, less its fees, over 108 monthly steps.

Lapses depend on the fund, so X has no formula. VaR is 19,903 +- 37 and the shortfall 20,849 +- 34
by simulation, which is too rough to judge errors by: the problem serves to compare costs.
"""

import math

import numpy as np

import nested_dask as nd

PREMIUM, FEE, VOL, DRIFT, MONTHS, DT = 100_000.0, 0.015, 0.18, 0.06, 108, 1 / 12
DEATHS = 1 - np.exp(-DT * 0.00005 * 1.09 ** (61 + np.arange(MONTHS) * DT))


def outer(rng, n):
    return np.column_stack(scenario(rng.standard_normal((n, 2)).T))


def inner(rng, y, k):
    fund, rate = np.repeat(y[:, :1], k, axis=1), y[:, 1:]
    alive, value = np.ones_like(fund), np.zeros_like(fund)
    for m in range(MONTHS):
        z = rng.standard_normal(fund.shape)
        fund *= np.exp((rate - FEE - VOL**2 / 2) * DT + VOL * math.sqrt(DT) * z)
        discount = np.exp(-rate * DT * (m + 1))
        value += discount * alive * (DEATHS[m] * np.maximum(PREMIUM - fund, 0) - FEE * DT * fund)
        alive *= (1 - DEATHS[m]) * (1 - 0.04 * DT * np.clip(fund / PREMIUM, 0.3, 1.5))
    return value + discount * alive * np.maximum(PREMIUM - fund, 0)


def scenario(g):
    """Return the fund and the interest rate in a year."""
    fund = PREMIUM * np.exp(DRIFT - FEE - VOL**2 / 2 + VOL * g[0])
    return fund, 0.03 + 0.008 * (0.3 * g[0] + math.sqrt(0.91) * g[1])


def path_value(y, z):
    fund, rate = y
    alive, value, discount = 1.0, 0.0, 1.0
    for m in range(MONTHS):
        fund *= math.exp((rate - FEE - VOL**2 / 2) * DT + VOL * math.sqrt(DT) * z[m])
        discount = math.exp(-rate * DT * (m + 1))
        value += discount * alive * (DEATHS[m] * max(PREMIUM - fund, 0) - FEE * DT * fund)
        alive *= (1 - DEATHS[m]) * (1 - 0.04 * DT * np.clip(fund / PREMIUM, 0.3, 1.5))
    return value + discount * alive * max(PREMIUM - fund, 0)


ASKED = {"VaR 99.5%": nd.Quantile(0.995), "ES 99%": nd.ExpectedShortfall(0.99)}
GUARANTEES = {
    "guarantee": nd.Problem(
        nd.CompiledModel(scenario, path_value, outer_dim=2, inner_dim=MONTHS), ASKED
    ),
    "plain-guarantee": nd.Problem(nd.Model(outer, inner), ASKED),
}
