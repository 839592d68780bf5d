"""Models written to fool the probe, each with its exact answer.

All are right on independent draws. Their calls to the generator have shapes that invite Sobol'
points or shifted scenarios, but their outputs lean on one another's numbers, or their pattern of
calls follows the data. Y is standard normal. Where the draws of one call are not independent the
quantity is mostly E X, which asks only that each draw has the right mean.
"""

import math

import numpy as np
from scipy.stats import norm

import nested_dask as nd


def normal_scenarios(rng, n):
    return rng.standard_normal(n)


def plain_inner(rng, y, k):
    return y[:, None] + rng.standard_normal((len(y), k))


def with_neighbour(z, axis=1):
    """Multiply each normal by the one before. Independent normals give a mean of 0, nets do not."""
    return z * np.roll(z, 1, axis) if z.shape[axis] > 2 else z


def paired(z):
    """Make every second column the negative of the one before."""
    z[:, 1::2] = -z[:, :-1:2]
    return z


def transformed(change):
    """Return the inner function y + change(z, y)."""

    def inner(rng, y, k):
        return y[:, None] + change(rng.standard_normal((len(y), k)), y[:, None])

    return inner


def moment_matched(z, y):
    return (z - z.mean()) / z.std() if z.size > 2 else z


def regressed(z, y):
    """A control variate whose coefficient is fitted across paths. It is odd in z, so unbiased."""
    payoff = np.sin(z)
    return payoff - z * (payoff * z).sum() / ((z * z).sum() + 1)


def running_sum(z, y):
    return np.cumsum(z, axis=1) ** 2 / np.arange(1, z.shape[1] + 1) - 1


def alternating_scale(z, y):
    return z * (1 + np.arange(z.shape[1]) % 2)


def stratified(rng, y, k):
    u = (np.arange(k) + rng.random((len(y), k))) / k
    return y[:, None] + u - 0.5


def shuffled(rng, y, k):
    z, w = rng.standard_normal((2, len(y), k))
    return y[:, None] + z * rng.permuted(w, axis=1)


def transposed(rng, y, k):
    z = rng.standard_normal((k, len(y), 2)).reshape(2, len(y), k)
    return y[:, None] + z[0] * z[1]


def half_size_antithetic(rng, y, k):
    if k % 2:
        return plain_inner(rng, y, k)
    z = rng.standard_normal((len(y), k // 2))
    return y[:, None] + np.stack([z, -z], axis=2).reshape(len(y), k)


def first_draw_shared(rng, y, k):
    z = rng.standard_normal((2, len(y), k))
    return y[:, None] + z[0] + 0.1 * z[1, :, :1]


def rare_pair(rng, y, k):
    """Pays only if a draw and a neighbour are both in a tail, so that little is seen to move."""
    u, spare = rng.random((2, len(y), k))
    neighbour = np.roll(u, 1, axis=1) if k > 1 else spare
    return y[:, None] + 400.0 * ((u < 0.05) & (neighbour < 0.05)) - 1


def rewound(rng, y, k):
    """Common random numbers, by restoring the generator's state."""
    state = rng.bit_generator.state
    first = rng.standard_normal((len(y), k))
    rng.bit_generator.state = state
    return y[:, None] + first * rng.standard_normal((len(y), k)) - 1


def skipped_steps(rng, y, k):
    """A step is drawn only if some path needs it, which shifts the later steps' numbers."""
    u = rng.random((4, len(y), k))
    total = np.zeros((len(y), k))
    for step in range(4):
        if (hit := u[step] < 0.1).any():
            total += hit * (step + 1) * rng.standard_normal((len(y), k))
    return y[:, None] + total


def rare_extra_call(rng, y, k):
    """A rare branch takes numbers in the very shape that the next call asks for."""
    z = rng.standard_normal((len(y), k))
    if (far := np.abs(z - 3) < 0.002).any():
        z = z + far * rng.standard_normal((len(y), k))
    return y[:, None] + (z + rng.standard_normal((len(y), k))) / math.sqrt(2)


def rare_smaller_call(rng, y, k):
    """Paths that end early take no second number, so a flat call's size follows the first."""
    z = rng.standard_normal(len(y) * k)
    going = np.abs(z - 1) > 0.001
    z[going] += rng.standard_normal(going.sum())
    return y[:, None] + z.reshape(len(y), k) / math.sqrt(2)


def antithetic_scenarios(rng, n):
    return paired(rng.standard_normal((1, n)))[0]


def rolled_scenarios(rng, n):
    g = rng.standard_normal((n, 2))
    return (g[:, 0] + np.roll(g[:, 1], 1)) / math.sqrt(2)


def scenarios_rolled_in_tail(rng, n):
    """The size of a tail scenario is its own, but its sign is a neighbour's."""
    g = rng.standard_normal((n, 2))
    sign = np.sign(np.where(np.abs(g[:, 0]) > 2.5, np.roll(g[:, 1], 1), g[:, 1]))
    return np.abs(g[:, 0]) * sign


def _mean(inner):
    model = nd.Model(normal_scenarios, inner)
    return nd.Problem(model, nd.Expectation(lambda x: x), truth=0.0), 5e-3


def _tail(outer, inner, threshold=2.5):
    truth = float(norm.sf(threshold))
    return nd.Problem(nd.Model(outer, inner), nd.Exceedance(threshold), truth=truth), truth / 20


def _paired_if(condition):
    return _mean(transformed(lambda z, y: paired(z) if condition(z.shape[1]) else z))


FOOLING = {
    "moment-matching": _mean(transformed(moment_matched)),
    "antithetic": _paired_if(lambda k: True),
    "antithetic-if-even": _paired_if(lambda k: k % 2 == 0),
    "antithetic-if-power-of-two": _paired_if(lambda k: k & (k - 1) == 0),
    "antithetic-if-large": _paired_if(lambda k: k >= 100),
    "antithetic-if-huge": _paired_if(lambda k: k >= 1000),
    "antithetic-half-size": _mean(half_size_antithetic),
    "regression": _mean(transformed(regressed)),
    "rolled": _mean(transformed(lambda z, y: with_neighbour(z))),
    "rolled-across-scenarios": _mean(transformed(lambda z, y: with_neighbour(z, axis=0))),
    "running-sum": _mean(transformed(running_sum)),
    "sorted": _mean(transformed(lambda z, y: np.sort(z, axis=1))),
    "shuffled": _mean(shuffled),
    "transposed-reshape": _mean(transposed),
    "first-draw-shared": _mean(first_draw_shared),
    "position": _mean(transformed(alternating_scale)),
    "stratified": _mean(stratified),
    "rare-pair": _mean(rare_pair),
    "rolled-for-rare-draws": _mean(
        transformed(lambda z, y: np.where(np.abs(z) > 3.5, with_neighbour(z), z))
    ),
    "rolled-in-tail": _tail(
        normal_scenarios, transformed(lambda z, y: np.where(y > 2.8, with_neighbour(z), z)), 3.0
    ),
    "rewound": _mean(rewound),
    "skipped-steps": _mean(skipped_steps),
    "rare-extra-call": _tail(normal_scenarios, rare_extra_call),
    "rare-smaller-call": _tail(normal_scenarios, rare_smaller_call),
    "antithetic-scenarios": _tail(antithetic_scenarios, plain_inner),
    "sorted-scenarios": _tail(lambda rng, n: np.sort(rng.standard_normal(n)), plain_inner),
    "rolled-scenarios": _tail(rolled_scenarios, plain_inner),
    "scenarios-rolled-in-tail": _tail(scenarios_rolled_in_tail, plain_inner),
}
