"""The tally of weighted scenarios that fall into replicates.

With w a scenario's weight, each column f is sampled as

    c + w (f(X_K) - c),    c = f(a typical X)

which has the same mean, since E w = 1. Scenarios that are as f typically is then add no variance,
however large their weights: a distribution function gains in both of its tails.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nested_dask._jit import jit
from nested_dask._model.quantities.tallies import finite_values
from nested_dask._statistics.accumulate import add_values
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


@jit()
def _weigh(
    values: Floats,
    origins: Floats,
    weights: Floats,
    first: int,
    sizes: Ints,
    sums: Floats,
    halves: Floats,
) -> None:
    """Turn ``values`` (columns, rows, n) into w (f - c), and add to ``sums`` and ``halves``."""
    count, replicates = values.shape[2], sums.shape[2]
    finer, coarser = np.empty(count), np.empty(count)
    for column in range(len(values)):
        own, row = values[column], 0
        for each in own:
            for n in range(count):
                each[n] = weights[n] * (each[n] - origins[column])
        for level in range(len(sizes)):
            size = sizes[level]
            coarser[:] = 0.0
            for each in own[row : row + size]:
                for n in range(count):
                    coarser[n] += each[n] / size
            if level:
                # Where a level has no halves, the gap to the finer level stands in.
                one, other = own[row], own[row + 1 if size > 1 else row - 1]
                squares = 0.0
                for n in range(count):
                    squares += (one[n] - other[n]) ** 2
                halves[column, level] += squares / 4
            if replicates:
                out, replicate = sums[column, level], first % replicates
                for n in range(count):
                    out[replicate] += finer[n] - coarser[n] if level else coarser[n]
                    replicate = replicate + 1 if replicate + 1 < replicates else 0
            finer, coarser = coarser, finer
            row += size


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
        sizes = self._layout.sizes
        step = max(_MOST_VALUES // (len(self._table) * len(x)), 32)
        for start in range(0, x.shape[1], step):
            values = self._values(x[:, start : start + step], start)
            own, first = weights[start : start + step], self._layout.first + self._count
            _weigh(values, self._origins, own, first, sizes, self._sums, self._halves)
            add_values(self._table, float(self._count), values, sizes)
            self._count += len(own)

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
