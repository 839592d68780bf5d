"""Inner noises: functions of the risk factor and the inner normals, of mean 0 and variance 1."""

import math

import numpy as np
from scipy.special import ndtr

from validation.random_parts.choices import log_uniform, pick, sum_of_squares


def normal(rng, axes):
    u = axes[0]
    return lambda t, z: np.dot(u, z)


def skewed(rng, axes):
    u, rate = axes[0], rng.uniform(0.4, 1.2)
    size = pick(rng, [-1, 1]) / math.sqrt(math.expm1(rate**2))
    return lambda t, z: size * (np.exp(rate * np.dot(u, z) - rate * rate / 2) - 1)


def option(rng, axes):
    """A call's payoff, with a strike that depends on the scenario."""
    u, middle, sign = axes[0], rng.uniform(-0.5, 1.2), pick(rng, [-1.0, 1.0])

    def noise(t, z):
        strike = middle + 0.5 * np.tanh(t)
        mean = np.exp(-strike * strike / 2) / math.sqrt(2 * math.pi) - strike * ndtr(-strike)
        spread = np.sqrt(ndtr(-strike) - strike * mean - mean * mean)
        return sign * (np.maximum(np.dot(u, z) - strike, 0.0) - mean) / spread

    return noise


def digital(rng, axes):
    u, middle = axes[0], rng.uniform(-1.5, 1.5)

    def noise(t, z):
        strike = middle + 0.5 * np.tanh(t)
        chance = ndtr(-strike)
        paid = np.where(np.dot(u, z) > strike, 1.0, 0.0)
        return (paid - chance) / np.sqrt(chance * (1 - chance))

    return noise


def rare_jump(rng, axes):
    """A jump in 0.2% to 3% of draws, which carries most of the variance."""
    u, v, edge, share = axes[0], axes[-1], rng.uniform(1.9, 2.9), rng.uniform(0.5, 0.95)
    chance = float(ndtr(-edge))
    jump = pick(rng, [-1, 1]) * math.sqrt(share / (chance * (1 - chance)))
    rest = math.sqrt(1 - share)
    return lambda t, z: (
        rest * np.dot(u, z) + jump * (np.where(np.dot(v, z) > edge, 1.0, 0.0) - chance)
    )


def turning(rng, axes):
    """Normal, along a direction that depends on the scenario."""
    u, v = axes[0], axes[1]
    return lambda t, z: np.cos(t) * np.dot(u, z) + np.sin(t) * np.dot(v, z)


def squares(rng, axes):
    dim = axes.shape[1]
    return lambda t, z: (sum_of_squares(z) - dim) / math.sqrt(2 * dim)


def oscillating(rng, axes):
    u, frequency = axes[0], log_uniform(rng, 3, 100)
    return lambda t, z: math.sqrt(2) * np.sin(frequency * np.dot(u, z))


def product(rng, axes):
    u, v, w = axes
    return lambda t, z: np.dot(u, z) * np.dot(v, z) * np.dot(w, z)


def parity(rng, axes):
    def noise(t, z):
        total = 1.0
        for i in range(len(z)):
            total = total * z[i]
        return np.where(total > 0, 1.0, -1.0)

    return noise


# Sobol' points do little or nothing for these.
ROUGH = (oscillating, product, parity)


def noises_in(dim):
    """Return those that this many normals allow, repeated as often as each should come up."""
    found = [normal, normal, skewed, skewed, option, option, digital, digital, oscillating]
    found += [rare_jump, rare_jump, turning, squares] * (dim >= 2)
    return found + [product, parity] * (dim >= 3)


# Noises that a NumPy model draws for itself, as functions of the generator and a shape.
UNIFORM = {
    "uniform": lambda rng, size: rng.uniform(-math.sqrt(3), math.sqrt(3), size),
    "log of uniform": lambda rng, size: -np.log1p(-rng.random(size)) - 1,
}
BY_REJECTION = {
    "gamma": lambda rng, size: (rng.gamma(2.0, size=size) - 2) / math.sqrt(2),
    "poisson": lambda rng, size: (rng.poisson(0.5, size) - 0.5) / math.sqrt(0.5),
    "t": lambda rng, size: rng.standard_t(5, size) * math.sqrt(0.6),
}
