"""Problems of awkward shapes, so that calibration is judged on more than the built-in ones.

In each, Y is standard normal and X is a plain function of it, which gives the truth.
"""

import math
from statistics import NormalDist

import numpy as np

import nested_dask as nd

NORMAL = NormalDist()


def scenario(g):
    return g[0]


def _problem(inner, quantity, truth, inner_dim=1):
    return nd.Problem(nd.CompiledModel(scenario, inner, inner_dim=inner_dim), quantity, truth=truth)


def _beyond(threshold):
    return 1 - NORMAL.cdf(threshold)


def _call(strike):
    return NORMAL.pdf(strike) - strike * _beyond(strike)


def skewed(y, z):
    return y + math.exp(z[0]) - math.exp(0.5)


def heavy_tailed(y, z):
    """Student's t with three degrees of freedom, which has no third moment."""
    return y + z[0] / math.sqrt((z[1] ** 2 + z[2] ** 2 + z[3] ** 2) / 3)


def discrete(y, z):
    """A default indicator, so that inner means lie on a lattice."""
    return 1.0 if z[0] < 0.8 * y - 1 else 0.0


def rare_jump(y, z):
    """Small noise, and a large loss in about one draw of a hundred."""
    return y + 0.3 * z[0] + 10 * ((1.0 if z[1] > 2.326 else 0.0) - JUMP_CHANCE)


JUMP_CHANCE = _beyond(2.326)


def growing_noise(y, z):
    return y + math.exp(0.75 * y) * z[0]


def swamped(y, z):
    return y + 30 * z[0]


def narrow_dead_zone(y, z):
    """A twelfth of the mass on the kink, so a small bias of order 1/2 hides in the rest."""
    return y - min(max(y, -0.1), 0.1) + z[0]


def lognormal(y, z):
    """Skewed noise that grows with X, so a few draws near the threshold look low and steady."""
    return math.exp(0.5 * y + z[0] - 0.5)


def rare_default(y, z):
    """One obligor in a one-factor credit model, with a chance of default of 2%."""
    return 1.0 if 0.5 * y + math.sqrt(0.75) * z[0] > 2.05 else 0.0


def tail_default(y, z):
    """Mild noise in most scenarios, and a large, rare loss in those of the tail."""
    return 0.3 * y + 0.5 * z[0] + (30.0 if z[1] < 1.5 * y - 5 else 0.0)


def peak(y, z):
    """The density of X is infinite at 0, so near there the bias rises with K before it falls."""
    return y * y + z[0]


def polynomial(y, z):
    """X = Y^5, of kurtosis 730: a pilot seldom sees the scenarios that carry its variance."""
    return y**5 + z[0]


def noiseless(y, z):
    return y


SHAPES = {
    "skewed": _problem(skewed, nd.Exceedance(1.5), _beyond(1.5)),
    "heavy-tailed": _problem(heavy_tailed, nd.Exceedance(2.0), _beyond(2.0), inner_dim=4),
    "heavy-tailed-call": _problem(
        heavy_tailed, nd.Expectation(lambda x: np.maximum(x - 1, 0)), _call(1.0), inner_dim=4
    ),
    "discrete": _problem(discrete, nd.Exceedance(0.45), _beyond((NORMAL.inv_cdf(0.45) + 1) / 0.8)),
    "rare-jump": _problem(rare_jump, nd.Exceedance(1.0), _beyond(1.0), inner_dim=2),
    "growing-noise": _problem(growing_noise, nd.Exceedance(2.0), _beyond(2.0)),
    "swamped": _problem(swamped, nd.Exceedance(1.0), _beyond(1.0)),
    "swamped-cosine": _problem(swamped, nd.Expectation(np.cos), math.exp(-0.5)),
    "narrow-dead-zone": _problem(
        narrow_dead_zone, nd.Expectation(lambda x: np.maximum(x, 0)), _call(0.1)
    ),
    "lognormal": _problem(lognormal, nd.Exceedance(2.0), _beyond(2 * math.log(2))),
    "rare-default": _problem(
        rare_default, nd.Exceedance(0.08), _beyond(4.1 + math.sqrt(3) * NORMAL.inv_cdf(0.08))
    ),
    "tail-default": _problem(
        tail_default, nd.Exceedance(0.3 * 2.3 + 30 * NORMAL.cdf(1.5 * 2.3 - 5)), _beyond(2.3), 2
    ),
    "peak": _problem(peak, nd.Exceedance(0.1), 2 * _beyond(math.sqrt(0.1))),
    "polynomial": _problem(
        polynomial, nd.Expectation(lambda x: np.maximum(x, 0)), 8 * NORMAL.pdf(0)
    ),
    "noiseless": _problem(noiseless, nd.Exceedance(1.5), _beyond(1.5)),
}
