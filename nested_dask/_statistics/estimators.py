"""The estimators that a ladder offers: which rungs, with which weights."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from nested_dask._statistics.weights import level_weights
from nested_dask._types import Floats, Ints

_MOST_EXTRAPOLATED = {1: 5, 2: 3, 3: 2}  # Levels, by the number of rungs between them.
_ALPHAS = (1.0, 0.5)


@dataclass(frozen=True)
class Estimator:
    """Levels at every ``step``-th rung from ``base`` to ``top``.

    They have ML2R weights for a bias of order ``alpha``, or none if it is None. ``root`` is the
    ratio of inner counts from one rung to the next.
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
        """The factor on the difference at each rung above the base."""
        if self.alpha is None:
            return np.ones(self.top - self.base)
        by_level = level_weights(self.depth, self.root**self.step, self.alpha)
        return np.repeat(by_level[1:], self.step)


@dataclass(frozen=True)
class Estimators:
    """Several designs on ``rungs`` rungs, as arrays with a row for each."""

    items: tuple[Estimator, ...]
    rungs: int

    @cached_property
    def bases(self) -> Ints:
        return np.array([design.base for design in self.items])

    @cached_property
    def weights(self) -> Floats:
        """The factors on the differences."""
        weights = np.zeros((len(self.items), self.rungs))
        for row, design in zip(weights, self.items, strict=True):
            row[design.base + 1 : design.top + 1] = design.weights
        return weights

    @cached_property
    def node_weights(self) -> Floats:
        """The factors on the rungs' own expectations."""
        totals = np.where(np.arange(self.rungs) <= self.bases[:, None], 1.0, self.weights)
        nodes: Floats = -np.diff(totals, axis=1, append=0.0)
        return nodes


@lru_cache(maxsize=4096)
def _designs_ending_at(top: int, method: str) -> list[Estimator]:
    designs = []
    if method in ("auto", "nested", "adaptive"):
        designs.append(Estimator(top, top))
    if method in ("auto", "mlmc", "adaptive"):
        designs += [Estimator(base, top) for base in reversed(range(top))]
    if method in ("auto", "ml2r"):
        designs += [
            Estimator(top - step * extra, top, step, alpha)
            for alpha in _ALPHAS
            for step, most in _MOST_EXTRAPOLATED.items()
            for extra in range(1, min(most - 1, top // step) + 1)
        ]
    return designs


@lru_cache(maxsize=256)
def candidates(method: str, rungs: int) -> Estimators:
    """Return every design that ``method`` allows on the first ``rungs`` rungs, simplest first."""
    return Estimators(
        tuple(d for top in range(rungs) for d in _designs_ending_at(top, method)), rungs
    )
