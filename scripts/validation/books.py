"""Models with a column for each desk, date or decision, and questions with exact answers.

A `Book` has two normal factors u and v. Each desk is worth a_i u + h_i(v), with h_i an option's
payoff. Given v, any weighted sum of desks is normal, so every truth is one integral over v.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.stats import norm

import nested_dask as nd

_V = np.linspace(-9, 9, 36_001)
_CHANCES = norm.pdf(_V) / norm.pdf(_V).sum()
_PAYOFFS = (
    lambda v, strike: v,
    lambda v, strike: 2 * np.maximum(v - strike, 0),
    lambda v, strike: 2 * np.maximum(strike - 1 - v, 0),
    lambda v, strike: 0.4 * (v - strike / 2) ** 2,
    lambda v, strike: np.exp(0.6 * v),
    lambda v, strike: 1.5 * np.tanh(v - strike),
)


@dataclass(frozen=True)
class Question:
    problem: nd.Problem
    rmse: float


def total(x):
    return x.sum(axis=1)


class Law:
    """That of the sum of the columns a_i u + ``given[i]``, which is a function of v."""

    def __init__(self, loadings, given):
        self._loadings, self._given = np.asarray(loadings), np.asarray(given)
        self._slope, self._middle = self._loadings.sum(), self._given.sum(axis=0)
        self.mean = _CHANCES @ self._middle
        self.spread = np.sqrt(self._slope**2 + _CHANCES @ (self._middle - self.mean) ** 2)

    def _scores(self, x):
        return (x - self._middle) / abs(self._slope)

    def exceedance(self, x):
        return _CHANCES @ norm.sf(self._scores(x))

    def density(self, x):
        return _CHANCES @ norm.pdf(self._scores(x)) / abs(self._slope)

    def var(self, level):
        ends = self.mean + 30 * self.spread * np.array([-1, 1])
        return brentq(lambda x: self.exceedance(x) - (1 - level), *ends, xtol=1e-12)

    def es_contributions(self, level):
        z = self._scores(self.var(level))
        along_u = np.sign(self._slope) * self._loadings * (_CHANCES @ norm.pdf(z))
        return (along_u + self._given @ (_CHANCES * norm.sf(z))) / (1 - level)

    def var_contributions(self, level):
        z = self._scores(self.var(level))
        weights = _CHANCES * norm.pdf(z) / (_CHANCES @ norm.pdf(z))
        return np.sign(self._slope) * self._loadings * (weights @ z) + self._given @ weights

    def es(self, level):
        return self.es_contributions(level).sum()

    def lower_es(self, level):
        return (self.mean - (1 - level) * self.es(level)) / level


class Book:
    """Random desks, with inner noise that is correlated, skewed and larger far out."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 14])
        count = rng.integers(2, 7)
        self.level = rng.choice([0.95, 0.975, 0.99, 0.995])
        self._loadings = rng.uniform(0.3, 1.0, count) * np.where(np.arange(count) == 2, -0.5, 1)
        self._kinds, self._strikes = rng.integers(0, 6, count), rng.uniform(0, 1.5, count)
        self._sizes = rng.uniform(0.3, 1.2, count) * rng.choice([1, 1, 1, -1], count)
        self._mixing = rng.normal(size=(2, count)) * rng.choice([0.5, 1.5, 3.0], count)
        self._skew, self._growth = rng.choice([0.0, 0.3]), rng.choice([0.0, 0.2])
        self.count, self.model = count, nd.Model(self._outer, self._inner)

    def _options(self, v):
        desks = zip(self._kinds, self._strikes, self._sizes, strict=True)
        return np.array([size * _PAYOFFS[kind](v, strike) for kind, strike, size in desks])

    def _outer(self, rng, n):
        u, v = rng.standard_normal((n, 2)).T
        return np.column_stack([u[:, None] * self._loadings + self._options(v).T, v])

    def _inner(self, rng, y, k):
        z = rng.standard_normal((len(y), k, 2))
        noise = (z + self._skew * (z**2 - 1)) * (1 + self._growth * np.abs(y[:, -1, None, None]))
        return y[:, None, :-1] + noise @ self._mixing

    def law(self, weights=1.0):
        weights = weights * np.ones(self.count)
        return Law(weights * self._loadings, weights[:, None] * self._options(_V))


def _normal_desks(g):
    return g[0], g[0] + 3**0.5 * g[1], -0.6 * g[0] + 1.8 / 3**0.5 * g[1] + 7.56**0.5 * g[2]


def _one_noisy_desk(y, z):
    return y[0] + 5 * z[0], y[1], y[2]


class NormalBook:
    """Three normal desks, of which the smallest has all the inner noise."""

    level, count = 0.99, 3
    covariance = np.array([[1, 1, -0.6], [1, 4, 1.2], [-0.6, 1.2, 9]])
    model = nd.CompiledModel(_normal_desks, _one_noisy_desk, outer_dim=3)

    def law(self, weights=1.0):
        weights = weights * np.ones(3)
        with_sum = weights * (self.covariance @ weights)
        return Law(with_sum / np.sqrt(with_sum.sum()), np.zeros((3, len(_V))))


def _ask(book, kind):
    """Return a quantity, its truth, and an error that a few hundred thousand draws can reach."""
    level, law, eye = book.level, book.law(), np.eye(book.count)
    var, es = nd.Quantile(level, of=total), nd.ExpectedShortfall(level, of=total)
    length = law.es(level) - law.var(level)
    # The first desk grows by a tenth.
    stress = 1 + 0.1 * eye[0]
    stressed, after = (lambda x: x @ stress), book.law(stress)
    desks = [book.law(own) for own in eye]
    point = law.var(level)
    match kind:
        case "var":
            return var, point, length / 12
        case "lower-es":
            truth = law.lower_es(1 - level)
            lower = nd.ExpectedShortfall(1 - level, tail="lower", of=total)
            return lower, truth, (law.var(1 - level) - truth) / 12
        case "density":
            points = law.mean + law.spread * np.array([-1, 0, 1])
            return nd.Density(points, of=total), list(map(law.density, points)), 0.01 / law.spread
        case "capital":
            return var - nd.Expectation(total), point - law.mean, length / 12
        case "benefit":
            alone = sum(nd.Quantile(level, of=desk) for desk in range(book.count))
            return alone - var, sum(desk.var(level) for desk in desks) - point, length / 8
        case "gap":
            return es - var, length, length / 20
        case "ratio":
            truth = (law.es(level) - law.mean) / (point - law.mean)
            mean = nd.Expectation(of=total)
            return (es - mean) / (var - mean), truth, (truth - 1) / 20
        case "tail-mean":
            beyond = nd.Expectation(lambda x: np.maximum(total(x) - point, 0))
            return beyond / nd.Exceedance(point, of=total), length, length / 20
        case "var-stress":
            return nd.Quantile(level, of=stressed) - var, after.var(level) - point, length / 50
        case "es-stress":
            quantity = nd.ExpectedShortfall(level, of=stressed) - es
            return quantity, after.es(level) - law.es(level), length / 200
        case "chance-stress":
            quantity = nd.Exceedance(point, of=stressed) - nd.Exceedance(point, of=total)
            return quantity, after.exceedance(point) - (1 - level), (1 - level) / 50
        case "standalone":
            quantity = nd.ExpectedShortfall(level, of=range(book.count))
            return quantity, [desk.es(level) for desk in desks], length / 12
        case "es-shares":
            shares = nd.Contributions(nd.ExpectedShortfall(level))
            return shares, law.es_contributions(level), length / 12
        case "var-shares":
            return nd.Contributions(nd.Quantile(level)), law.var_contributions(level), length / 12
        case "lower-shares":
            shares = nd.Contributions(nd.ExpectedShortfall(1 - level, tail="lower"))
            return shares, -book.law(-1.0).es_contributions(level), length / 12
        case "share-of-es":
            shares = nd.Contributions(nd.ExpectedShortfall(level)) / (es + 10 * law.spread)
            size = law.es(level) + 10 * law.spread
            return shares, law.es_contributions(level) / size, length / 12 / size
        case "share-stress":
            measure = nd.ExpectedShortfall(level)
            quantity = nd.Contributions(measure, of=lambda x: x * stress) - nd.Contributions(
                measure
            )
            return (
                quantity,
                after.es_contributions(level) - law.es_contributions(level),
                length / 30,
            )


KINDS = (
    *("var", "lower-es", "density", "capital", "benefit", "gap", "ratio", "tail-mean"),
    *("var-stress", "es-stress", "chance-stress", "standalone"),
    *("es-shares", "var-shares", "lower-shares", "share-of-es", "share-stress"),
)
_WITHOUT_WINDOWS = ("density", "capital", "ratio", "tail-mean", "mean", "evppi")

DATES = np.arange(0, 5.5, 0.5)


def _paths(rng, n):
    steps = np.sqrt(np.diff(DATES)) * rng.standard_normal((n, len(DATES) - 1))
    return np.column_stack([np.zeros(n), steps.cumsum(axis=1)])


def _swap(rng, w, k):
    noise = np.sqrt(DATES) * rng.standard_normal((len(w), k, 1))
    return (5 - DATES) * (w[:, None] + noise)


def _exposure(x):
    return np.maximum(x, 0)


def _exposure_question(kind):
    model, spreads = nd.Model(_paths, _swap), (5 - DATES) * np.sqrt(DATES)
    if kind == "mean":
        return model, nd.Expectation(_exposure, names=DATES), spreads * norm.pdf(0), 0.02
    return model, nd.Quantile(0.95, of=_exposure, names=DATES), spreads * norm.ppf(0.95), 0.1


PRICES = np.linspace(0, 4, 9)


def _effect(rng, n):
    return 0.5 + 0.4 * rng.standard_normal(n)


def _net_benefits(rng, effect, k):
    """Of no treatment and of one that costs 1, at each price of a unit of effect."""
    z = rng.standard_normal((len(effect), k, 2))
    gain = (effect[:, None, None] + z[..., :1]) * PRICES - 1 - 0.5 * z[..., 1:]
    return np.stack([0 * gain, gain], axis=3)


def _information_question():
    gaps, spreads = np.abs(0.5 * PRICES - 1), np.maximum(0.4 * PRICES, 1e-9)
    truth = spreads * norm.pdf(gaps / spreads) - gaps * norm.sf(gaps / spreads)
    return nd.Model(_effect, _net_benefits), nd.ValueOfInformation(names=PRICES), truth, 0.005


NAMED = (*(f"desks:{kind}" for kind in KINDS), "exposure:mean", "exposure:pfe", "treatment:evppi")
NAMED += ("book-10130:es-shares",)  # A second, rare tail makes much of one contribution.


def random_name(seed):
    return f"book-{seed}:{KINDS[seed % len(KINDS)]}"


def is_named(name):
    return name in NAMED or name.startswith("book-")


def adapts(name):
    return name.partition(":")[2] not in _WITHOUT_WINDOWS


@cache
def question(name):
    source, _, kind = name.partition(":")
    if source == "exposure":
        model, quantity, truth, rmse = _exposure_question(kind)
    elif source == "treatment":
        model, quantity, truth, rmse = _information_question()
    else:
        book = NormalBook() if source == "desks" else Book(int(source.removeprefix("book-")))
        model, (quantity, truth, rmse) = book.model, _ask(book, kind)
    return Question(nd.Problem(model, quantity, truth=np.asarray(truth)[()]), float(rmse))
