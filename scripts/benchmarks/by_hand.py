"""What an expert writes without this package: a Sobol' estimator, and least-squares Monte Carlo.

Both take a model as array functions of normals, whose coordinates are on the last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

REPLICATES = 16
BITS = 32
PIECE = 2**16  # Numbers in an array: few enough to stay in cache.
PILOT = 4096
FITTING_INNER_COUNT = 16  # More makes the regression cheaper, and its scenarios fewer.


@dataclass(frozen=True)
class HandModel:
    outer: Callable
    inner: Callable
    f: Callable
    outer_dim: int
    inner_dim: int
    # What the expert is told, and does not pay to find out.
    inner_count: int
    tail: float | None  # The probability of the event, if f is its indicator.
    degree: int


def reflection(slope):
    """Return the map that takes the first coordinate to the direction of ``slope``."""
    normal = slope / np.linalg.norm(slope) - np.eye(len(slope))[0]
    if np.linalg.norm(normal) < 1e-12:
        return lambda points: points
    normal /= np.linalg.norm(normal)
    return lambda points: points - 2 * (points @ normal)[..., None] * normal


def sobol_estimate(model, rmse, seed):
    """Return a value and its draws. It checks no bias, and its pilot is not counted.

    Scenarios are replicates of scrambled Sobol' points, shifted into the tail. Each has one inner
    net under a fresh digital shift. Both are reflected toward the least-squares slope of F.
    """
    rng = np.random.default_rng(seed)
    g, z = (rng.standard_normal((PILOT, dim)) for dim in (model.outer_dim, model.inner_dim))
    values = model.inner(model.outer(g), z[:, None])[:, 0]
    slopes = np.linalg.lstsq(np.hstack([g, z]), values - values.mean())[0]
    turn_outer, turn_inner = map(reflection, np.split(slopes, [model.outer_dim]))
    shift = -ndtri(model.tail) if model.tail else 0.0
    net = qmc.Sobol(model.inner_dim, bits=BITS, seed=rng).random(model.inner_count)
    net = (net * 2.0**BITS).astype(np.uint32)

    def total(points):
        g = ndtri(points + 2.0 ** -(BITS + 1))
        g[:, 0] += shift
        weights = np.exp(shift**2 / 2 - shift * g[:, 0])
        shifts = rng.integers(2**BITS, size=(len(g), 1, model.inner_dim), dtype=np.uint32)
        z = turn_inner(ndtri(((net ^ shifts) + 0.5) * 2.0**-BITS))
        return weights @ model.f(model.inner(model.outer(turn_outer(g)), z).mean(axis=1))

    engines = [qmc.Sobol(model.outer_dim, bits=BITS, seed=rng) for _ in range(REPLICATES)]
    totals, count, step = np.zeros(REPLICATES), 0, max(PIECE // net.size, 1)
    # The other half of the squared error is left for the bias.
    while not count or (totals / count).var(ddof=1) / REPLICATES > rmse**2 / 2:
        more = count or 32
        for i, engine in enumerate(engines):
            points = engine.random(more)
            totals[i] += sum(total(points[at : at + step]) for at in range(0, more, step))
        count += more
    return totals.mean() / count, REPLICATES * count * model.inner_count


def monomials(g, degree):
    columns = {(): np.ones(len(g))}
    rows = np.ascontiguousarray(g.T)
    for order in range(1, degree + 1):
        for term in combinations_with_replacement(range(len(rows)), order):
            columns[term] = columns[term[:-1]] * rows[term[-1]]
    return np.array(list(columns.values()))


def regression_estimate(model, draws, seed):
    """Return E f of a polynomial in the outer normals, fitted to this many inner draws."""
    rng, gram, moments = np.random.default_rng(seed), 0.0, 0.0
    step = 2048
    for _ in range(draws // (step * FITTING_INNER_COUNT)):
        g = rng.standard_normal((step, model.outer_dim))
        z = rng.standard_normal((step, FITTING_INNER_COUNT, model.inner_dim))
        basis = monomials(g, model.degree)
        gram = gram + basis @ basis.T
        moments = moments + basis @ model.inner(model.outer(g), z).mean(axis=1)
    coefficients = np.linalg.solve(gram, moments)
    # Enough scenarios for the proxy that their own error is the smaller part.
    engine, pieces = qmc.Sobol(model.outer_dim, bits=52, seed=rng), 32 * min(model.outer_dim, 16)
    proxies = (
        coefficients @ monomials(ndtri(engine.random(step)), model.degree) for _ in range(pieces)
    )
    return np.mean([model.f(x).mean() for x in proxies])


def _gbm(spot, drift, volatility, years, normal):
    return spot * np.exp((drift - volatility**2 / 2) * years + volatility * np.sqrt(years) * normal)


_VOLS, _STRIKES = np.linspace(0.15, 0.45, 20), np.linspace(90, 110, 20)
_FACTOR = np.linalg.cholesky(0.3 + 0.7 * np.eye(20))


def _book_loss(spots, z):
    payoffs = np.maximum(_gbm(spots[:, None], 0.03, _VOLS, 0.46, z @ _FACTOR.T) - _STRIKES, 0)
    return np.exp(-0.03 * 0.46) * payoffs.sum(axis=2) - 193.64871781


def _guarantee(fund, z):
    final = fund * _gbm(1.0, 0.015, 0.2, 1 / 12, z).prod(axis=2)
    return np.exp(-0.27) * np.maximum(100 - final, 0)


# By the name of the built-in problem that each is.
MODELS = {
    "gaussian": HandModel(
        outer=lambda g: g,
        inner=lambda y, z: y + z[..., 0],
        f=lambda x: x > 1.5,
        outer_dim=1,
        inner_dim=1,
        inner_count=128,
        tail=0.067,
        degree=3,
    ),
    "option-book": HandModel(
        outer=lambda g: _gbm(100.0, 0.05, _VOLS, 0.04, g @ _FACTOR.T),
        inner=_book_loss,
        f=lambda x: x > 100,
        outer_dim=20,
        inner_dim=20,
        inner_count=256,
        tail=0.014,
        degree=2,
    ),
    "annuity": HandModel(
        outer=lambda g: _gbm(100.0, 0.055, 0.2, 1.0, g),
        inner=_guarantee,
        f=lambda x: x > 28.8896698539,
        outer_dim=1,
        inner_dim=108,
        inner_count=32,
        tail=0.005,
        degree=4,
    ),
    "put-on-call": HandModel(
        outer=lambda g: _gbm(100.0, 0.03, 0.2, 1 / 12, g),
        inner=lambda share, z: np.maximum(_gbm(share, 0.03, 0.2, 5 / 12, z[..., 0]) - 100, 0),
        f=lambda x: np.maximum(6.5 - x, 0),
        outer_dim=1,
        inner_dim=1,
        inner_count=512,
        tail=None,
        degree=4,
    ),
}
