"""Shared by the calibration tests."""

import numpy as np

import nested_dask as nd

GAUSSIAN = nd.problems.get("gaussian").model
GUARD = 2e9  # A run that goes wrong ends on this budget, and fails, instead of hanging.


def run(model, quantity, **settings):
    defaults = {"seed": 1, "workers": 0, "progress": False, "max_cost": GUARD}
    return nd.estimate(model, quantity, **(defaults | settings))


def normal_model(shift=0.0, scale=1.0, noise=1.0, x=lambda y: y):
    """Return the model scale * (x(Y) + noise * Z) + shift."""

    def inner(rng, y, k):
        return shift + scale * (x(y)[:, None] + noise * rng.standard_normal((len(y), k)))

    return nd.Model(lambda rng, n: rng.standard_normal(n), inner)


def is_right(result, truth, errors=4.0):
    return bool(np.all(np.abs(result.value - truth) <= errors * result.rmse))


def says(result, words):
    return any(words in warning for warning in result.warnings)
