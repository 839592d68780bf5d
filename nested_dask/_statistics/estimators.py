"""The estimators that a hierarchy of levels offers: which levels, with which weights.

    estimate = mean of f(X_base) + sum over l = base + 1..top of W_l mean of [f(X_l) - f(X_(l-1))]

W_l (``weights``) is 1 for MLMC, and the Richardson-Romberg weight for ML2R.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from nested_dask._statistics.weights import level_weights
from nested_dask._types import Floats, Ints

# The most terms of an extrapolation, by its step. More have weights too large to pay, and each
# further candidate is one more chance of choosing on noise.
_MOST_EXTRAPOLATED = {1: 5, 2: 3, 3: 2}
USUAL_ORDERS = (1.0, 0.5)  # The paper's, and that of an atom on a kink.


@dataclass(frozen=True)
class Estimator:
    """Uses every ``step``-th level from ``base`` to ``top``.

    They have ML2R weights for a bias of order ``alpha``, or none if it is None. ``root`` is the
    ratio of inner counts from one level to the next.
    """

    base: int
    top: int
    step: int = 1
    alpha: float | None = None
    root: int = 2

    @property
    def depth(self) -> int:
        return (self.top - self.base) // self.step + 1

    @property
    def method(self) -> str:
        if self.depth == 1:
            return "nested"
        return "mlmc" if self.alpha is None else "ml2r"

    @cached_property
    def weights(self) -> Floats:
        """The factor on the difference at each level above the base."""
        if self.alpha is None:
            return np.ones(self.top - self.base)
        by_level = level_weights(self.depth, self.root**self.step, self.alpha)
        return np.repeat(by_level[1:], self.step)


@dataclass(frozen=True)
class Estimators:
    """Several estimators on ``levels`` levels, as arrays with a row for each."""

    items: tuple[Estimator, ...]
    levels: int

    @cached_property
    def bases(self) -> Ints:
        return np.array([estimator.base for estimator in self.items])

    @cached_property
    def weights(self) -> Floats:
        """The factors on the differences."""
        weights = np.zeros((len(self.items), self.levels))
        for row, estimator in zip(weights, self.items, strict=True):
            row[estimator.base + 1 : estimator.top + 1] = estimator.weights
        return weights

    @cached_property
    def node_weights(self) -> Floats:
        """The factors on the levels' own expectations."""
        totals = np.where(np.arange(self.levels) <= self.bases[:, None], 1.0, self.weights)
        nodes: Floats = -np.diff(totals, axis=1, append=0.0)
        return nodes


@lru_cache(maxsize=4096)
def _ending_at(top: int, method: str, orders: tuple[float, ...]) -> list[Estimator]:
    estimators = []
    if method not in ("mlmc", "ml2r"):
        estimators.append(Estimator(top, top))
    if method not in ("nested", "ml2r"):
        estimators += [Estimator(base, top) for base in reversed(range(top))]
    if method not in ("nested", "mlmc"):
        estimators += [
            Estimator(top - step * extra, top, step, alpha)
            for alpha in orders
            for step, most in _MOST_EXTRAPOLATED.items()
            for extra in range(1, min(most - 1, top // step) + 1)
        ]
    return estimators


@lru_cache(maxsize=256)
def candidates(method: str, levels: int, orders: tuple[float, ...] = USUAL_ORDERS) -> Estimators:
    """Return every estimator on the first ``levels`` that ``method`` allows, simplest first."""
    return Estimators(
        tuple(d for top in range(levels) for d in _ending_at(top, method, orders)), levels
    )
