"""Risk factors: a number T of known law and about unit spread, made of the outer normals."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtr, chdtri, gammaincinv, gammaln, ndtr

from validation.random_parts.choices import sum_of_squares

FAR = 10.0  # A standard normal lies beyond this with a probability of 1e-23.


@dataclass(frozen=True)
class Factor:
    """``low`` and ``high`` hold all the probability that matters; ``low`` may be a true bound."""

    name: str
    value: Callable
    cdf: Callable
    pdf: Callable
    low: float = -FAR
    high: float = FAR
    has_normal_tails: bool = True


def normal_pdf(t):
    return np.exp(-t * t / 2) / math.sqrt(2 * math.pi)


def linear(rng, axes):
    u = axes[0]
    return Factor("linear", lambda g: np.dot(u, g), ndtr, normal_pdf)


def two_sided(rng, axes):
    """A tail on each side, of unequal probability."""
    u, slope, gap = axes[0], rng.uniform(0.8, 1.2), rng.uniform(0.0, 0.8)

    def value(g):
        along = np.dot(u, g)
        return np.maximum(along, -slope * along - gap)

    return Factor(
        "two-sided",
        value,
        lambda t: ndtr(t) - ndtr(-(t + gap) / slope),
        lambda t: normal_pdf(t) + normal_pdf((t + gap) / slope) / slope,
        low=-gap / (1 + slope),
    )


def maximum(rng, axes):
    """Tails in two or three directions at right angles, of unequal probability."""
    count = int(rng.integers(2, len(axes) + 1))
    gaps = np.append(0.0, rng.uniform(0.0, 1.0, count - 1))
    u, v, w = axes[0], axes[1], axes[count - 1]
    second, last = float(gaps[1]), float(gaps[-1])

    def value(g):
        return np.maximum(np.dot(u, g), np.maximum(np.dot(v, g) - second, np.dot(w, g) - last))

    def cdf(t):
        return ndtr(t[..., None] + gaps).prod(axis=-1)

    def pdf(t):
        return cdf(t) * (normal_pdf(t[..., None] + gaps) / ndtr(t[..., None] + gaps)).sum(axis=-1)

    return Factor(f"max of {count}", value, cdf, pdf)


def chi_square(rng, axes):
    """No direction matters more than another."""
    dim = axes.shape[1]
    spread = math.sqrt(2 * dim)

    def pdf(t):
        half = np.maximum(dim + spread * t, 1e-300) / 2
        return spread / 2 * np.exp((dim / 2 - 1) * np.log(half) - half - gammaln(dim / 2))

    return Factor(
        "chi-square",
        lambda g: (sum_of_squares(g) - dim) / spread,
        lambda t: chdtr(dim, np.maximum(dim + spread * t, 0.0)),
        pdf,
        low=-dim / spread,
        high=(chdtri(dim, 1e-23) - dim) / spread,
        has_normal_tails=False,
    )


def delta_gamma(rng, axes):
    """One main direction, and curvature in all the others, as in a book of options."""
    u, others = axes[0], axes.shape[1] - 1
    curvature = rng.uniform(0.1, 0.6) / math.sqrt(2 * others)
    # The trapezoid rule over the chi-square's normal score converges exponentially.
    scores = np.arange(-8.0, 8.01, 0.125)
    weights = 0.125 * normal_pdf(scores)
    below, above = 2 * gammaincinv(others / 2, ndtr(scores)), chdtri(others, ndtr(-scores))
    shifts = curvature * (np.where(scores < 0, below, above) - others)

    def value(g):
        along = np.dot(u, g)
        return along + curvature * (sum_of_squares(g) - along * along - others)

    return Factor(
        "delta-gamma",
        value,
        lambda t: ndtr(t[..., None] - shifts) @ weights,
        lambda t: normal_pdf(t[..., None] - shifts) @ weights,
        high=FAR + shifts[-1],
        has_normal_tails=False,
    )


def factors_in(dim):
    """Return those that this many normals allow, repeated as often as each should come up."""
    several = [maximum, maximum, chi_square, delta_gamma, delta_gamma]
    return [linear, linear, linear, two_sided, *(several if dim > 1 else [])]
