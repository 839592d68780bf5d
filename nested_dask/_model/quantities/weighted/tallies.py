"""The tally of weighted scenarios that fall into replicates.

With w a scenario's weight, each column f is sampled as

    c + w (f(X_K) - c),    c = f(a typical X)

which has the same mean, since E w = 1. Scenarios that are as f typically is then add no variance,
however large their weights: a distribution function gains in both of its tails.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Protocol

import numpy as np

from nested_dask._model.quantities.tallies import finite_values
from nested_dask._statistics.accumulate import add_features, features_of
from nested_dask._statistics.table_layout import MEAN, empty_table
from nested_dask._types import Floats, Ints

_MOST_VALUES = 2**17  # Held at once, whatever the number of columns.


@dataclass(frozen=True)
class BlockLayout:
    """What a tally must know of its block.

    Attributes
    ----------
    sizes
        The number of rows at each level, finest first.
    typical
        The X that gives c, or None if c is 0.
    replicates, first
        The block's scenarios are numbered from ``first``, and scenario i is in replicate
        i mod ``replicates``. There are none if the scenarios are independent.
    """

    sizes: Ints
    typical: Floats | None
    replicates: int
    first: int


class WeightedTally(Protocol):
    """Gathers the moments of a quantity's columns over one block."""

    def add(self, x: Floats, weights: Floats) -> None:
        """Take inner means, as `Tally.add` does, and their scenarios' weights."""

    def finish(self) -> tuple[Floats, Floats, Floats]:
        """End the block. Return the table, sums and halves of a ``ReplicatedMoments``."""


def _add_to_replicates(sums: Floats, features: Floats, first: int) -> None:
    """Add ``features`` (columns, features, n) of the scenarios from number ``first`` on."""
    replicates, count = sums.shape[2], features.shape[2]
    start = first % replicates
    head = min(-first % replicates, count)
    tail = count - (count - head) % replicates
    if head:
        sums[:, :, start : start + head] += features[:, :, :head]
    if tail > head:
        sums += features[:, :, head:tail].reshape(*sums.shape[:2], -1, replicates).sum(axis=2)
    if tail < count:
        sums[:, :, : count - tail] += features[:, :, tail:]


@lru_cache(maxsize=64)
def _pairs_of_halves(sizes: tuple[int, ...]) -> tuple[Ints, Ints]:
    """Return two rows for each level but the finest. One with no halves has the finer level's."""
    firsts = np.cumsum(sizes[:-1], dtype=np.int64)
    return firsts, firsts + np.where(np.array(sizes[1:]) > 1, 1, -1)


class WeightedValueTally:
    """Columns given by ``evaluate``, from inner means (rows, n, ...) to (columns, rows, n)."""

    def __init__(
        self, evaluate: Callable[[Floats], Floats], columns: int, layout: BlockLayout
    ) -> None:
        self._evaluate, self._layout = evaluate, layout
        self._origins = np.zeros(columns)
        if layout.typical is not None:
            self._origins = self._values(layout.typical[None, None])[:, 0, 0]
        self._table = empty_table(columns, len(layout.sizes))
        self._count = 0
        self._sums = np.zeros((columns, len(layout.sizes), layout.replicates))
        self._halves = np.zeros((columns, len(layout.sizes)))

    def _values(self, x: Floats, start: int = 0) -> Floats:
        return finite_values(np.array(self._evaluate(x), dtype=float, order="C"), x, start)

    def add(self, x: Floats, weights: Floats) -> None:
        step = max(_MOST_VALUES // (len(self._table) * len(x)), 32)
        for start in range(0, x.shape[1], step):
            values = self._values(x[:, start : start + step], start)
            with np.errstate(all="ignore"):  # Overflow is reported with the moments.
                if self._layout.typical is not None:
                    values -= self._origins[:, None, None]
                values *= weights[start : start + step]
                self._add_weighted(values)

    def _add_weighted(self, values: Floats) -> None:
        layout = self._layout
        features = features_of(values, layout.sizes)
        add_features(self._table, float(self._count), features)
        if layout.replicates:
            _add_to_replicates(self._sums, features, layout.first + self._count)
        one, other = _pairs_of_halves(tuple(layout.sizes.tolist()))
        gaps = values.take(one, axis=1) - values.take(other, axis=1)
        self._halves[:, 1:] += np.einsum("cin,cin->ci", gaps, gaps) / 4
        self._count += values.shape[2]

    def finish(self) -> tuple[Floats, Floats, Floats]:
        self._table[:, MEAN, 0] += self._origins
        return self._table, self._sums, self._halves


class JointWeightedTally:
    """The columns of several tallies, side by side."""

    def __init__(self, tallies: Sequence[WeightedTally]) -> None:
        self._tallies = tallies

    def add(self, x: Floats, weights: Floats) -> None:
        for tally in self._tallies:
            tally.add(x, weights)

    def finish(self) -> tuple[Floats, Floats, Floats]:
        parts = zip(*(tally.finish() for tally in self._tallies), strict=True)
        table, sums, halves = map(np.concatenate, parts)
        return table, sums, halves
