"""The law of X in option-book, by integration, written apart from the package's own formulas."""

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import norm, qmc

VOLATILITIES, STRIKES = np.linspace(0.15, 0.45, 20), np.linspace(90, 110, 20)
FACTOR = np.linalg.cholesky(0.3 + 0.7 * np.eye(20))


def loss(spots):
    spread = VOLATILITIES * np.sqrt(0.46)
    d = (np.log(spots / STRIKES) + 0.03 * 0.46) / spread + spread / 2
    calls = spots * ndtr(d) - STRIKES * np.exp(-0.03 * 0.46) * ndtr(d - spread)
    return calls.sum(axis=-1) - 193.64871781


def spots_of(normals):
    moves = 0.2 * VOLATILITIES * (normals @ FACTOR.T)
    return 100 * np.exp((0.05 - VOLATILITIES**2 / 2) * 0.04 + moves)


class Lines:
    """Lines through Sobol' points, in a direction along which every share, and so X, rises.

    Along each line the tail is an integral in one dimension, and it hardly varies between lines.
    """

    def __init__(self, seed, count):
        direction = FACTOR.T @ VOLATILITIES
        self.direction = direction / np.linalg.norm(direction)
        points = ndtri(qmc.Sobol(20, seed=seed, bits=52).random(count))
        self.starts = points - np.outer(points @ self.direction, self.direction)

    def at(self, distance):
        return loss(spots_of(self.starts + distance[..., None] * self.direction))

    def crossings(self, x):
        distance = np.full(len(self.starts), 2.2)
        for _ in range(4):
            here = self.at(distance)
            distance -= (here - x) * 1e-6 / (self.at(distance + 1e-6) - here)
        return distance

    def beyond(self, x):
        return ndtr(-self.crossings(x)).mean()

    def excess(self, x):
        """Return E max(X - x, 0)."""
        nodes, weights = np.polynomial.legendre.leggauss(16)
        distances = self.crossings(x) + 2.5 * (nodes[:, None] + 1)
        return (2.5 * weights @ ((self.at(distances) - x) * norm.pdf(distances))).mean()
