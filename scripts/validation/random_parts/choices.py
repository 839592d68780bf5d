"""Random choices that the other parts share."""

import numpy as np


def pick(rng, options):
    options = list(options)
    return options[rng.integers(len(options))]


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def dimension(rng):
    """Return a number from 1 to 100; half are below 10."""
    return int(log_uniform(rng, 1, 101))


def directions(rng, dim):
    """Return how they lie, and up to three orthonormal directions as rows."""
    count = min(dim, 3)
    layout = pick(rng, ["first", "any", "decaying", "rotated", "rotated"]) if dim > 1 else "first"
    if layout == "first":
        return layout, np.eye(dim)[:count]
    if layout == "any":
        return layout, np.eye(dim)[rng.permutation(dim)[:count]]
    sizes = 1 / np.arange(1, dim + 1) if layout == "decaying" else np.ones(dim)
    return layout, np.linalg.qr(sizes[:, None] * rng.standard_normal((dim, count)))[0].T.copy()


def sum_of_squares(normals):
    total = 0.0
    for i in range(len(normals)):
        total = total + normals[i] * normals[i]
    return total
