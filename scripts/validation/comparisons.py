"""Comparisons whose every model has an exact answer. Each has a "base" and a "stress"."""

import math

import numpy as np
from scipy.optimize import brentq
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


def shaped(shape, *parameters):
    """X = shape(Y), which rises with Y."""
    return nd.Model(
        lambda rng, n: shape(rng.standard_normal(n), *parameters),
        lambda rng, y, k: y[:, None] + rng.standard_normal((len(y), k)),
    )


def _of_shape(shape, before, after, quantity):
    def truth(parameter):
        if isinstance(quantity, nd.Quantile):
            return shape(norm.ppf(quantity._levels[0]), parameter)
        return norm.sf(brentq(lambda y: shape(y, parameter) - quantity._points[0], -9, 9))

    models = shaped(shape, before), shaped(shape, after)
    return _compared(*models, quantity, (truth(before), truth(after)))


def _kinked(y, place):
    return y + 1.5 * np.maximum(y - place, 0)


def _peaked(y, shift):
    return y - 0.7 * np.clip(y - 1.2, 0, 0.4) + shift


def _capped(y, scale):
    return 2 - 2 * np.exp(-scale * y)


def _lognormal(y, volatility):
    return np.exp(volatility * y)


def _of_calls(volatility, quantity, value):
    both = (0.2, volatility)
    return _compared(*map(written_call, both), quantity, [value(own) for own in both])


def _shifted(shift):
    return _compared(gaussian(), gaussian(shift), nd.Exceedance(1.5), norm.sf([1.5, 1.5 - shift]))


def _scaled(stress, scale):
    return _compared(gaussian(), stress, _VAR, (_SCORE, scale * _SCORE))


_VAR, _ES, _SCORE = nd.Quantile(0.99), nd.ExpectedShortfall(0.975), norm.ppf(0.99)
_EXCESS = nd.Expectation(lambda x: np.maximum(x - 8, 0))
_COSTS, _SCALES = np.array([0.3, 0.32]), np.array([1, 1.02])

# Each with its target. These move a parameter by 2% or less, or X by 2% of its spread.
SMALL_STRESSES = {
    "shift": (_shifted(0.02), 1e-4),
    "var": (_scaled(gaussian(scale=1.02), 1.02), 1e-3),
    "call-var": (_of_calls(0.204, _VAR, lambda own: _call_value(own, _SCORE)), 5e-3),
    "call-es": (_of_calls(0.204, _ES, _call_shortfall), 3e-3),
    "call-excess": (_of_calls(0.204, _EXCESS, _call_excess), 4e-4),
    "evppi": (
        _compared(*map(decision, _COSTS), nd.ValueOfInformation(), _information(_COSTS)),
        1e-4,
    ),
}
# Separate runs on this table cost only a few times the draws that every row must have anyway.
ON_A_TABLE = {
    "table": (_compared(*map(on_table, _SCALES), _ES, ROWS[-25:].mean() * _SCALES), 1e-3),
}
LARGER_STRESSES = {
    "larger-shift": (_shifted(0.1), 2e-4),
    "larger-var": (_scaled(gaussian(scale=1.05), 1.05), 2e-3),
    "larger-es": (_of_calls(0.21, _ES, _call_shortfall), 5e-3),
    "factor": (_scaled(with_another_factor(), math.hypot(1, 0.1)), 4e-3),
    "unrelated": (_compared(plain_gaussian(), mirrored(), _VAR, (_SCORE, 1.05 * _SCORE)), 2e-2),
    "large": (_shifted(1.0), 1e-3),
}
# Laws that bend sharply near the threshold or the quantile, where a smooth step could mislead.
ROUGH_LAWS = {
    "kink": (_of_shape(_kinked, 2.25, 2.2, _VAR), 3e-3),
    "kink-beyond": (_of_shape(_kinked, 2.45, 2.4, _VAR), 3e-3),
    "peak": (_of_shape(_peaked, 0.0, 0.03, nd.Exceedance(1.4)), 3e-4),
    "cap": (_of_shape(_capped, 0.5, 0.51, _VAR), 1e-3),
    "lognormal": (_of_shape(_lognormal, 0.6, 0.61, nd.Quantile(0.995)), 3e-3),
    "lower-tail": (_of_shape(_lognormal, 0.6, 0.62, nd.Quantile(0.1)), 1e-3),
}
COMPARISONS = SMALL_STRESSES | ON_A_TABLE | LARGER_STRESSES | ROUGH_LAWS
