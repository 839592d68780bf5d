"""Comparisons whose every model has an exact answer. Each has a "base" and a "stress"."""

import math

import numpy as np
from scipy.stats import norm

import nested_dask as nd

ROWS = norm.ppf((np.arange(1000) + 0.5) / 1000)


def _compared(base, stress, quantity, truths):
    truth = {"base": truths[0], "stress": truths[1] - truths[0]}
    return nd.Problem({"base": base, "stress": stress}, quantity, truth=truth)


def gaussian(shift=0.0, scale=1.0):
    return nd.CompiledModel(lambda g: scale * g[0], lambda y, z: y + shift + z[0])


def mirrored():
    """The law of ``gaussian(scale=1.05)``, from other uses of the random numbers."""
    return nd.Model(
        lambda rng, n: 1.05 * rng.standard_normal((n, 2))[:, 1],
        lambda rng, y, k: y[:, None] + rng.standard_normal((len(y), k, 2))[:, :, 1],
    )


def plain_gaussian():
    return nd.Model(
        lambda rng, n: rng.standard_normal(n),
        lambda rng, y, k: y[:, None] + rng.standard_normal((len(y), k)),
    )


def with_another_factor():
    return nd.CompiledModel(
        lambda g: g[0] + 0.1 * g[1], lambda y, z: y + z[0] + 0.1 * z[1], outer_dim=2, inner_dim=2
    )


def written_call(volatility):
    """A call at the money with half a year to run, after a tenth of a year."""

    def outer(rng, n):
        return 100 * np.exp(volatility * math.sqrt(0.1) * rng.standard_normal(n))

    def inner(rng, y, k):
        spread = volatility * math.sqrt(0.5)
        growth = np.exp(spread * rng.standard_normal((len(y), k)) - spread**2 / 2)
        return np.maximum(y[:, None] * growth - 100, 0)

    return nd.Model(outer, inner)


def _call_value(volatility, g):
    spot, spread = 100 * np.exp(volatility * math.sqrt(0.1) * g), volatility * math.sqrt(0.5)
    upper = np.log(spot / 100) / spread + spread / 2
    return spot * norm.cdf(upper) - 100 * norm.cdf(upper - spread)


def _call_shortfall(volatility):
    return norm.expect(lambda g: _call_value(volatility, g), lb=norm.ppf(0.975), ub=10) / 0.025


def _call_excess(volatility):
    return norm.expect(lambda g: max(_call_value(volatility, g) - 8, 0), lb=-1, ub=10)


def on_table(scale):
    return nd.CompiledModel(nd.Scenarios(scale * ROWS), lambda y, z: y[0] + z[0])


def decision(cost):
    def inner(rng, y, k):
        benefit = y[:, None] - cost + 2 * rng.standard_normal((len(y), k))
        return np.stack([np.zeros_like(benefit), benefit], axis=-1)

    return nd.Model(lambda rng, n: rng.standard_normal(n), inner)


def _information(cost):
    return norm.pdf(cost) - cost * norm.sf(cost)


_VAR, _ES = nd.Quantile(0.99), nd.ExpectedShortfall(0.975)
_SCORE, _VOLATILITIES = norm.ppf(0.99), (0.2, 0.21)
_CALLS = [written_call(own) for own in _VOLATILITIES]

# Each with its target. These are stresses of 5% or less, or of a tenth of the spread of X.
SMALL_STRESSES = {
    "shift": (_compared(gaussian(), gaussian(0.1), nd.Exceedance(1.5), norm.sf([1.5, 1.4])), 1e-4),
    "var": (_compared(gaussian(), gaussian(scale=1.05), _VAR, (_SCORE, 1.05 * _SCORE)), 2e-3),
    "factor": (
        _compared(gaussian(), with_another_factor(), _VAR, (_SCORE, math.hypot(1, 0.1) * _SCORE)),
        2e-3,
    ),
    "call-var": (
        _compared(*_CALLS, _VAR, [_call_value(own, _SCORE) for own in _VOLATILITIES]),
        1e-2,
    ),
    "call-es": (_compared(*_CALLS, _ES, [_call_shortfall(own) for own in _VOLATILITIES]), 5e-3),
    "call-excess": (
        _compared(
            *_CALLS,
            nd.Expectation(lambda x: np.maximum(x - 8, 0)),
            [_call_excess(own) for own in _VOLATILITIES],
        ),
        5e-4,
    ),
    "evppi": (
        _compared(
            decision(0.3),
            decision(0.35),
            nd.ValueOfInformation(),
            _information(np.array([0.3, 0.35])),
        ),
        1e-4,
    ),
    "table": (
        _compared(on_table(1), on_table(1.05), _ES, ROWS[-25:].mean() * np.array([1, 1.05])),
        2e-3,
    ),
}
LITTLE_CANCELS = {
    "unrelated": (_compared(plain_gaussian(), mirrored(), _VAR, (_SCORE, 1.05 * _SCORE)), 2e-2),
    "large": (_compared(gaussian(), gaussian(1.0), nd.Exceedance(1.5), norm.sf([1.5, 0.5])), 1e-3),
}
COMPARISONS = SMALL_STRESSES | LITTLE_CANCELS
