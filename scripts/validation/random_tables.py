"""Random scenario tables with exact truths: ties, gaps, weights, and noise that differs by row.

A row holds its X and two parameters of its noise, which has mean 0. The truths come from the
sorted rows, by code that shares nothing with the package.
"""

from dataclasses import dataclass
from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy.stats import norm

import nested_dask as nd
from validation.random_parts.choices import log_uniform, pick

_SIZES = (10, 10, 40, 250, 250, 1000, 1000, 1000, 2500, 10_000, 10_000, 100_000)
_MOST_DRAWS = 2e7  # That independent draws would roughly need, so that a run takes a second or two.


@dataclass(frozen=True)
class RandomTable:
    problem: nd.Problem
    rmse: float | dict[str, float]
    kind: str
    draws: float = _MOST_DRAWS

    @property
    def description(self):
        return self.problem.description


def _normal(rng, y, k):
    return y[:, :1] + y[:, 1:2] * rng.standard_normal((len(y), k))


def _lognormal(rng, y, k):
    shape = 0.3 + 1.2 * y[:, 2:]
    noise = np.expm1(shape * rng.standard_normal((len(y), k)) - shape**2 / 2)
    return y[:, :1] + y[:, 1:2] * noise / np.sqrt(np.expm1(shape**2))


def _option(rng, y, k):
    """A call that is out of the money, on the sum of six steps."""
    strike = 2 * y[:, 2:]
    price = norm.pdf(strike) - strike * norm.sf(strike)
    steps = sum(rng.standard_normal((len(y), k)) for _ in range(6)) / np.sqrt(6)
    return y[:, :1] + 3 * y[:, 1:2] * (np.maximum(steps - strike, 0) - price)


def _gamma(rng, y, k):
    shape = 0.1 + y[:, 2:]
    return y[:, :1] - y[:, 1:2] * (rng.gamma(shape, size=(len(y), k)) - shape) / np.sqrt(shape)


def _defaults(rng, y, k):
    chance = 0.003 * 10 ** y[:, 2:]
    return y[:, :1] + y[:, 1:2] * ((rng.random((len(y), k)) < chance) - chance) / np.sqrt(chance)


def _tail_defaults(rng, y, k):
    """Only a few rows can default, and they look harmless until they do."""
    jumps = (rng.binomial(1, 0.02, (len(y), k)) - 0.02) * 100 * (y[:, 2:] > 0.97)
    return y[:, :1] + y[:, 1:2] * (rng.standard_normal((len(y), k)) + jumps)


_NOISES = {
    own.__name__[1:]: own
    for own in (_normal, _lognormal, _option, _gamma, _defaults, _tail_defaults)
}
_COMPILED = {
    "normal": lambda y, z: y[0] + y[1] * z[0],
    "lognormal": lambda y, z: y[0] + y[1] * (np.exp(z[0] - 0.5) - 1) / 1.3,
}


def _law(rng, name, rows, level):
    if name == "quantiles":
        return norm.ppf((np.arange(rows) + 0.5) / rows)
    if name == "heavy":
        return rng.standard_t(3, rows) / 1.7
    x = rng.standard_normal(rows)
    if name == "ties":
        step = pick(rng, [0.05, 0.25, 1.0])
        return np.round(x / step) * step
    if name == "floor":  # As for a guarantee that most scenarios never reach.
        return np.maximum(x - pick(rng, [0.0, 1.5]), 0.0)
    if name == "gap":
        return x + pick(rng, [0.5, 3.0]) * (x > np.sort(x)[max(round(level * rows) - 1, 0)])
    return x


def exact_tail(x, weights, level):
    """Return the VaR and the shortfall. Sums are of fractions, so a level can fall on a row."""
    order = np.argsort(-x)
    total = Fraction(int(weights.sum())) if (weights % 1 == 0).all() else Fraction(weights.sum())
    tail, taken, amount = (1 - Fraction(str(level))) * total, Fraction(0), 0.0
    for row in order[weights[order] > 0]:
        weight = Fraction(weights[row])
        if taken + weight > tail:
            return x[row], (amount + float(tail - taken) * x[row]) / float(tail)
        taken, amount = taken + weight, amount + weights[row] * x[row]
    raise AssertionError("the level is not above 0")


def _questions(rng, x, weights, level):
    """Return each kind's quantity, truth, and the spread of one scenario's part in it."""
    p, (var, shortfall) = weights / weights.sum(), exact_tail(x, weights, level)
    tail = 1 - level
    # Thresholds lie between rows: on one, no inner count could tell its side.
    distinct = np.unique(np.r_[x, x.max() + 1])
    gaps = (distinct[1:] + distinct[:-1]) / 2
    # Nor may one lie a hair above a floor, which only vast counts could tell apart.
    gaps = gaps[(gaps > 0.05) | ((x == 0).sum() < 2) | (gaps < 0)]
    threshold = gaps[np.searchsorted(gaps, var)]
    points = np.unique(gaps[np.searchsorted(gaps, np.quantile(x, [0.1, 0.3, 0.5, 0.7, 0.9]))])
    kink = pick(rng, [0.0, var])
    call = np.maximum(x - kink, 0)
    return {
        "quantile": (nd.Quantile(level), var, np.sqrt(tail) / norm.pdf(norm.ppf(level))),
        "shortfall": (nd.ExpectedShortfall(level), shortfall, 0.5 / np.sqrt(tail)),
        "exceedance": (nd.Exceedance(threshold), p @ (x > threshold), np.sqrt(tail)),
        "cdf": (nd.Cdf(points), p @ (x[:, None] <= points), 0.5),
        "smooth": (nd.Expectation(np.cos), p @ np.cos(x), 0.5),
        "mean": (nd.Expectation(lambda x: x), p @ x, 1.0),
        "kink": (
            nd.Expectation(lambda x: np.maximum(x - kink, 0)),
            p @ call,
            np.sqrt(p @ call**2) + 0.05,
        ),
    }


def _decisions(inner):
    """Three decisions that share a large noise, and two of which are nearly as good."""

    def benefits(rng, y, k):
        own, shared = inner(rng, y, k), 5 * rng.standard_normal((len(y), k))
        return np.stack([shared, shared + own, shared - own - 0.5], axis=2)

    return benefits


@lru_cache(maxsize=8)
def random_table(seed, rows=None):
    rng = np.random.default_rng([seed, 13])
    rows = rows or pick(rng, _SIZES)
    level = pick(rng, [0.5, 0.9, 0.9, 0.975, 0.99, 0.995, 0.995])
    law = pick(rng, ["quantiles", "normal", "normal", "heavy", "ties", "floor", "gap"])
    x, weights = _law(rng, law, rows, level), np.ones(rows)
    weighting = pick(rng, ["equal", "equal", "equal", "whole", "skewed", "tilted"])
    if weighting == "whole":
        weights = np.r_[1.0, rng.integers(0, 4, rows - 1)]
    elif weighting != "equal":
        weights = np.exp(rng.standard_normal(rows) if weighting == "skewed" else -x.clip(-2, 4))
    noise, size = pick(rng, list(_NOISES)), log_uniform(rng, 0.2, 3)
    growth = pick(rng, [0.0, 0.0, 0.3, -0.3])
    scales = size * np.exp(
        pick(rng, [0.0, 0.7]) * rng.standard_normal(rows) + growth * x.clip(-3, 3)
    )
    outer = nd.Scenarios(np.column_stack([x, scales, rng.random(rows)]), weights=weights)
    is_compiled = noise in _COMPILED and rng.random() < 0.4
    model = (
        nd.CompiledModel(outer, _COMPILED[noise])
        if is_compiled
        else nd.Model(outer, _NOISES[noise])
    )

    questions = _questions(rng, x, weights, level)
    kind = pick(rng, [*questions, "quantile", "quantile", "shortfall", "several", "information"])
    closeness = log_uniform(rng, 1, 30)

    variance = np.mean(scales**2) * (7 if noise == "tail_defaults" else 1)

    def target(spread):
        """Some way below the table's own error, as far as the draws allow."""
        # The first is what sampling noise would need, and the second what its bias would.
        floors = 8 * np.sqrt(variance / _MOST_DRAWS), 10 * variance * rows / _MOST_DRAWS
        # Each row at a tie, or at the edge of a gap, must by itself be known to the target.
        crowd = max(
            np.unique(x, return_counts=True)[1].max(),
            (law == "gap") * rows * min(level, 1 - level) / 4,
        )
        floor = max(floors[0], min(floors[1], 0.01), np.sqrt(variance * crowd / _MOST_DRAWS) / 4)
        return float(spread * max(1 / closeness / np.sqrt(rows), floor))

    if kind == "several":
        names = ["quantile", "shortfall", "mean"]
        quantity, truth, spreads = (
            {name: questions[name][part] for name in names} for part in range(3)
        )
        rmse = {name: target(spread) for name, spread in spreads.items()}
    elif kind == "information":
        model, quantity = nd.Model(outer, _decisions(_NOISES[noise])), nd.ValueOfInformation()
        benefits, p = np.stack([0 * x, x, -x - 0.5]), weights / weights.sum()
        truth, rmse = benefits.max(axis=0) @ p - (benefits @ p).max(), target(1.0)
    else:
        quantity, truth, spread = questions[kind]
        rmse = target(spread)
    description = (
        f"{kind} at {level} of {rows:,} rows ({law}, {weighting} weights); {noise} noise of "
        f"{size:.2g} in a {type(model).__name__}"
    )
    return RandomTable(
        nd.Problem(model, quantity, truth=truth, description=description), rmse, kind
    )


def normal_quantiles(rows, kind, level):
    """Return F = y + Z on the normal quantiles of (i + 1/2) / rows."""
    x = _law(None, "quantiles", rows, level)
    model = nd.Model(nd.Scenarios(np.column_stack([x, np.ones(rows)])), _normal)
    quantity = (nd.ExpectedShortfall if kind == "es" else nd.Quantile)(level)
    return nd.Problem(model, quantity, truth=exact_tail(x, np.ones(rows), level)[kind == "es"])
