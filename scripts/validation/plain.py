"""Built-in problems written again as NumPy models, as users would, each in another style."""

import numpy as np
from scipy import stats

import nested_dask as nd


def gaussian():
    def outer(rng, n):
        return rng.standard_normal(n)

    def inner(rng, y, k):
        return y[:, None] + rng.standard_normal((len(y), k))

    return nd.Model(outer, inner)


def far_tail():
    """The scenario is the mean of a call to ``normal``."""

    def outer(rng, n):
        return rng.normal(size=n)

    def inner(rng, y, k):
        return rng.normal(y[:, None], 1.0, size=(len(y), k))

    return nd.Model(outer, inner)


def put_on_call():
    """``lognormal``, with the draws on the first axis."""

    def outer(rng, n):
        return 100 * rng.lognormal(0.01 / 12, 0.2 * np.sqrt(1 / 12), n)

    def inner(rng, share, k):
        growth = rng.lognormal(0.01 * 5 / 12, 0.2 * np.sqrt(5 / 12), (k, len(share)))
        return np.maximum(share * growth - 100, 0).T

    return nd.Model(outer, inner)


def long_put():
    """Through SciPy: its ``rvs``, and uniforms given to its inverse normal."""
    week, left = 1 / 52, 0.25 - 1 / 52

    def outer(rng, n):
        return 100 * np.exp(stats.norm.rvs(0.06 * week, 0.2 * np.sqrt(week), n, random_state=rng))

    def inner(rng, share, k):
        z = stats.norm.ppf(rng.random((len(share), k)))
        final = share[:, None] * np.exp(0.01 * left + 0.2 * np.sqrt(left) * z)
        return 1.6691197427 - np.exp(-0.03 * left) * np.maximum(95 - final, 0)

    return nd.Model(outer, inner)


def quadratic():
    """Flat arrays, with each scenario repeated."""

    def outer(rng, n):
        return rng.standard_normal(n)

    def inner(rng, y, k):
        y = np.repeat(y, k)
        first, second = rng.standard_normal(y.size), rng.standard_normal(y.size)
        return (0.02 * (y**2 - first**2) + 0.28 * y * second).reshape(-1, k)

    return nd.Model(outer, inner)


def life_insurance():
    """All the years in one call, on the first axis."""

    def outer(rng, n):
        return rng.normal(0.08 - 0.15**2 / 2, 0.15, n)

    def inner(rng, first_return, k):
        later_returns = rng.normal(0.05 - 0.15**2 / 2, 0.15, (9, len(first_return), k))
        price, reserve, shares = 100.0, 1000.0, 10.0
        for year, log_return in enumerate([first_return[:, None], *later_returns], start=1):
            price = price * np.exp(log_return)
            reserve = reserve * (1 + 0.85 * np.maximum(log_return, 0))
            leaving = 1.0 if year == 10 else 0.02
            shares = shares - leaving * reserve / price
            reserve = reserve * (1 - leaving)
        return -166.25032273 - np.exp(-0.45) * shares * price

    return nd.Model(outer, inner)


def option_book():
    """The shares on the last axis, correlated by a Cholesky factor."""
    vols, strikes = np.linspace(0.15, 0.45, 20), np.linspace(90, 110, 20)
    factor = np.linalg.cholesky(0.3 + 0.7 * np.eye(20))

    def grow(spots, drift, years, z):
        return spots * np.exp(
            (drift - vols**2 / 2) * years + vols * np.sqrt(years) * (z @ factor.T)
        )

    def outer(rng, n):
        return grow(100.0, 0.05, 0.04, rng.standard_normal((n, 20)))

    def inner(rng, spots, k):
        final = grow(spots[:, None, :], 0.03, 0.46, rng.standard_normal((len(spots), k, 20)))
        return np.exp(-0.03 * 0.46) * np.maximum(final - strikes, 0).sum(axis=2) - 193.64871781

    return nd.Model(outer, inner)


def annuity():
    """One call for each month."""

    def outer(rng, n):
        return 100 * np.exp(0.055 - 0.02 + 0.2 * rng.standard_normal(n))

    def inner(rng, y, k):
        fund = np.tile(y[:, None], k)
        for _ in range(108):
            fund *= np.exp(
                (0.015 - 0.02) / 12 + 0.2 / np.sqrt(12) * rng.standard_normal(fund.shape)
            )
        return np.exp(-0.27) * np.maximum(100 - fund, 0)

    return nd.Model(outer, inner)


def medical_decision():
    """``multivariate_normal`` for the correlated parameters, and a call for each of the others."""
    pair = np.array([[1.0, 0.6], [0.6, 1.0]])
    link = np.full((2, 2), 0.6)
    regression = link @ np.linalg.inv(pair)

    def outer(rng, n):
        return rng.multivariate_normal([0.7, 0.8], 0.01 * pair, n)

    def inner(rng, rates, k):
        size = (len(rates), k)
        expected = (rates - [0.7, 0.8]) / 0.1 @ regression.T
        rest = rng.multivariate_normal([0, 0], pair - regression @ link, size)
        durations = 3 + [0.5, 1.0] * (expected[:, None, :] + rest)
        cost_a_day = rng.normal(400, 200, size)

        def benefit(i, price, admitted, days, gain_spread, side_effects, side_effects_spread):
            gain = rates[:, i, None] * rng.normal(0.3, gain_spread, size) * durations[..., i]
            harm = rng.normal(side_effects, side_effects_spread, size)
            harm *= rng.normal(-0.1, 0.02, size) * rng.normal(0.5, 0.2, size)
            hospital = rng.normal(admitted, 0.02, size) * rng.normal(days, 1, size) * cost_a_day
            return 1e4 * (gain + harm) - rng.normal(price, 1, size) - hospital

        first = benefit(0, 1000, 0.1, 5.2, 0.1, 0.25, 0.1)
        second = benefit(1, 1500, 0.08, 6.1, 0.05, 0.2, 0.05)
        return np.stack([first, second], axis=-1)

    return nd.Model(outer, inner)


# By the name of the built-in problem whose law each has.
PLAIN = {
    "put-on-call": put_on_call(),
    "gaussian": gaussian(),
    "far-tail": far_tail(),
    "life-insurance": life_insurance(),
    "option-book": option_book(),
    "annuity": annuity(),
    "long-put": long_put(),
    "quadratic": quadratic(),
    "medical-decision": medical_decision(),
}
