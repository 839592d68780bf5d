"""Ways to ask a generator for ``d`` standard normals for each entry of an array of some shape.

Each returns shape (d, *shape).
"""

import math

import numpy as np
from scipy import stats
from scipy.special import ndtri


def _to_front(values, axis=-1):
    return np.moveaxis(values, axis, 0)


def _flat(rng, d, shape):
    return rng.standard_normal((math.prod(shape), d)).T.reshape(d, *shape)


def _transposed(rng, d, shape):
    return rng.standard_normal((*shape[::-1], d)).T


def _correlated(rng, d, shape):
    covariance = 0.4 + 0.6 * np.eye(d)
    values = rng.multivariate_normal(np.ones(d), covariance, shape)
    return _to_front((values - 1) @ np.linalg.inv(np.linalg.cholesky(covariance)).T)


def _mixed(rng, d, shape):
    first = ndtri(rng.uniform(size=shape))
    return np.stack([first, *_to_front(rng.normal(size=(*shape, d - 1)))]) if d > 1 else first[None]


def _by_rejection(rng, d, shape):
    return np.sqrt(rng.chisquare(1, (d, *shape))) * rng.choice([-1.0, 1.0], (d, *shape))


def _partly_by_rejection(rng, d, shape):
    normals = rng.standard_normal((d, *shape))
    normals[0] = _by_rejection(rng, 1, shape)[0]
    return normals


CALLS = {
    "last axis": lambda rng, d, shape: _to_front(rng.standard_normal((*shape, d))),
    "first axis": lambda rng, d, shape: rng.standard_normal((d, *shape)),
    "second axis": lambda rng, d, shape: _to_front(
        rng.standard_normal((shape[0], d, *shape[1:])), 1
    ),
    "transposed": _transposed,
    "flat": _flat,
    "each step": lambda rng, d, shape: np.array([rng.standard_normal(shape) for _ in range(d)]),
    "normal": lambda rng, d, shape: _to_front(rng.normal(1.0, 2.0, (*shape, d)) - 1) / 2,
    "lognormal": lambda rng, d, shape: 2 * np.log(rng.lognormal(0.0, 0.5, (d, *shape))),
    "multivariate_normal": _correlated,
    "random": lambda rng, d, shape: _to_front(ndtri(rng.random((*shape, d)))),
    "scipy": lambda rng, d, shape: stats.norm.rvs(size=(d, *shape), random_state=rng),
    "uniform and normal": _mixed,
}
# These hide some or all of the normals from a sampler that would move them.
HIDING_CALLS = {"chisquare": _by_rejection, "partly chisquare": _partly_by_rejection}
