"""Quantities to ask of a model of known law, each with its truth and how hard it is.

Each is a function of a generator, the model and a tail. It returns None if the question has no
sound answer, as for a threshold on an atom.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

import nested_dask as nd
from validation.random_parts.choices import pick

# The loosest target sees this many scenarios in the tail, which gives a relative error of 20%.
FEWEST_IN_TAIL = 25


@dataclass(frozen=True)
class Question:
    quantity: Any
    description: str
    truth: Any
    deviation: float  # The error of an estimate from n exact values of X, times sqrt(n).
    inner_count: float  # At which the inner noise shrinks to the finest detail that matters.
    fewest_scenarios: float


class Tail:
    """The values of X beyond ``edge``, on the side of ``sign``, of this ``probability``."""

    def __init__(self, known, probability, sign):
        self.known, self.probability, self.sign = known, probability, sign
        law = known.law
        self.level = 1 - probability if sign > 0 else probability
        self.edge = law.quantile(self.level)
        self.clearance = np.abs(law.irregular - self.edge).min()
        self.is_regular = self.clearance > 1e-6 * law.spread
        self.mean_excess = law.expectation(self.excess, [self.edge]) / probability

    def __str__(self):
        return f"{'upper' if self.sign > 0 else 'lower'} {self.probability:.2g}"

    def excess(self, x):
        return np.maximum(self.sign * (x - self.edge), 0.0)

    def question(self, quantity, name, truth, deviation, sharp=True):
        """A ``sharp`` quantity must also tell the edge from any atom or peak near it."""

        def variance_in_tail(t):
            x, spread, _ = self.known.scenario(t)
            return spread**2 * (self.excess(x) > 0) / self.probability

        detail = min(self.mean_excess, self.clearance) if sharp else self.mean_excess
        if (sharp and not self.is_regular) or detail < 1e-6 * self.known.law.spread:
            return None
        variance = max(self.known.law.over_factor(variance_in_tail), _noise_variance(self.known))
        fewest = FEWEST_IN_TAIL / self.probability
        return Question(quantity, f"{name}, {self}", truth, deviation, variance / detail**2, fewest)

    @property
    def binomial_deviation(self):
        return np.sqrt(self.probability * (1 - self.probability))


def _noise_variance(known):
    return known.law.over_factor(lambda t: known.scenario(t)[1] ** 2)


def _moments(law, f, breaks=()):
    """Return the mean of f(X), and the largest standard deviation of its entries."""
    mean = law.expectation(f, breaks)
    return mean, float(np.sqrt(law.expectation(lambda x: (f(x) - mean) ** 2, breaks)).max())


def _in_bulk(known, quantity, name, truth, deviation, detail):
    inner_count = _noise_variance(known) / (detail * known.law.spread) ** 2
    return Question(quantity, name, truth, deviation, inner_count, 400)


def _regular_points(rng, law, count):
    """Return points spread over the law, but for those close to an atom or a peak."""
    points = np.array([law.quantile(level) for level in np.sort(rng.uniform(0.02, 0.98, count))])
    return points[np.abs(points[:, None] - law.irregular).min(axis=1) > 0.2 * law.spread]


def exceedance(rng, known, tail):
    quantity, truth = nd.Exceedance(tail.edge), 1 - tail.level
    return tail.question(quantity, "Exceedance", truth, tail.binomial_deviation)


def cdf(rng, known, tail):
    if rng.random() < 0.5:
        return tail.question(nd.Cdf(tail.edge), "Cdf", tail.level, tail.binomial_deviation)
    points = _regular_points(rng, known.law, rng.integers(3, 20))
    if not len(points):
        return None
    truth = np.array([known.law.cdf(x) for x in points])
    deviation = np.sqrt(truth * (1 - truth)).max()
    return _in_bulk(known, nd.Cdf(points), f"Cdf at {len(points)}", truth, deviation, 0.3)


def quantile(rng, known, tail):
    if not tail.is_regular:
        return None
    deviation = tail.binomial_deviation / known.law.pdf(tail.edge)
    return tail.question(nd.Quantile(tail.level), "Quantile", tail.edge, deviation)


def shortfall(rng, known, tail):
    tail = Tail(known, tail.probability, 1.0)
    deviation = _moments(known.law, tail.excess, [tail.edge])[1] / tail.probability
    quantity, truth = nd.ExpectedShortfall(tail.level), tail.edge + tail.mean_excess
    return tail.question(quantity, "ExpectedShortfall", truth, deviation)


def density(rng, known, tail):
    points = _regular_points(rng, known.law, rng.integers(1, 8))
    if not len(points):
        return None
    truth = np.array([known.law.pdf(x) for x in points])
    detail = 0.3 * min(1.0, 0.4 / (truth.max() * known.law.spread))  # Less on a narrow peak.
    deviation = np.sqrt(truth.max() / (detail * known.law.spread))
    name = f"Density at {len(points)}"
    return _in_bulk(known, nd.Density(points), name, truth, deviation, detail)


def smooth(rng, known, tail):
    law, rate = known.law, rng.uniform(0.5, 1.5)
    name, shape = pick(rng, [("cos", np.cos), ("logistic", expit), ("hypot", _hypot)])

    def f(x):
        return shape(rate * (x - law.mean) / law.spread)

    return _in_bulk(known, nd.Expectation(f), f"E {name}", *_moments(law, f), 0.7 / rate)


def _hypot(x):
    return np.sqrt(1 + x * x)


def kink(rng, known, tail):
    moments = _moments(known.law, tail.excess, [tail.edge])
    return tail.question(nd.Expectation(tail.excess), "E excess", *moments, sharp=False)


def indicator(rng, known, tail):
    quantity = nd.Expectation(lambda x: tail.excess(x) > 0)
    return tail.question(quantity, "E indicator", tail.probability, tail.binomial_deviation)


def vector_f(rng, known, tail):
    strikes = tail.edge + tail.sign * tail.mean_excess * np.linspace(0, 1, rng.integers(2, 9))

    def f(x):
        return np.maximum(tail.sign * (x[:, None] - strikes), 0.0)

    moments = _moments(known.law, f, strikes)
    return tail.question(nd.Expectation(f), f"E {len(strikes)} excesses", *moments, sharp=False)


def information(rng, known, tail):
    slopes, offsets = known.lines.T
    best = np.argmax(slopes * known.law.mean + offsets)

    def regret(x):
        benefits = x[:, None] * slopes + offsets
        return benefits.max(axis=1) - benefits[:, best]

    moments = _moments(known.law, regret, -np.diff(offsets) / np.diff(slopes))
    return _in_bulk(known, nd.ValueOfInformation(), "ValueOfInformation", *moments, 0.3)


def vector_x(rng, known, tail):
    slopes, offsets = known.lines.T

    def f(benefits):
        return np.maximum(benefits[:, 2] - benefits[:, 1], 0.0)

    kinks = -np.diff(offsets) / np.diff(slopes)
    moments = _moments(known.law, lambda x: f(x[:, None] * slopes + offsets), kinks)
    return _in_bulk(known, nd.Expectation(f), "E spread of two columns", *moments, 0.3)


OF_SCALARS = [exceedance, cdf, quantile, shortfall, density, smooth, kink, indicator, vector_f]
OF_VECTORS = [information, vector_x]
