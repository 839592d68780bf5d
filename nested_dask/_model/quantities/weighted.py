"""The tally of weighted scenarios that fall into replicates.

With w a scenario's weight, each column f is sampled as

    c + w (f(X_K) - c),    c = f(a typical X)

which has the same mean, since E w = 1. Scenarios that are as f typically is then add no variance,
however large their weights: a distribution function gains in both of its tails.
"""

from collections.abc import Callable

import numpy as np

from nested_dask._jit import jit
from nested_dask._model.quantities.tallies import finite_values
from nested_dask._statistics.accumulate import add_values
from nested_dask._statistics.table_layout import MEAN, empty_table
from nested_dask._types import Floats, Ints

_MOST_VALUES = 2**17  # Held at once, whatever the number of columns.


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


class WeightedTally:
    """Columns given by ``evaluate``, for the scenarios of a stream from number ``first`` on."""

    def __init__(
        self,
        evaluate: Callable[[Floats], Floats],
        typical: Floats | None,
        columns: int,
        sizes: Ints,
        replicates: int,
        first: int,
    ) -> None:
        self._evaluate, self._sizes, self._first = evaluate, sizes, first
        self._origins = None if typical is None else self._values(typical[None, None])[:, 0, 0]
        self._table = empty_table(columns, len(sizes))
        self._count = 0
        self.sums = np.zeros((columns, len(sizes), replicates))
        self.halves = np.zeros((columns, len(sizes)))

    def _values(self, x: Floats, start: int = 0) -> Floats:
        return finite_values(np.array(self._evaluate(x), dtype=float, order="C"), x, start)

    def add(self, x: Floats, weights: Floats) -> None:
        origins = np.zeros(len(self._table)) if self._origins is None else self._origins
        step = max(_MOST_VALUES // (len(self._table) * len(x)), 32)
        for start in range(0, x.shape[1], step):
            values = self._values(x[:, start : start + step], start)
            own, first = weights[start : start + step], self._first + self._count
            _weigh(values, origins, own, first, self._sizes, self.sums, self.halves)
            add_values(self._table, float(self._count), values, self._sizes)
            self._count += len(own)

    def table(self) -> Floats:
        table = self._table.copy()
        if self._origins is not None:
            table[:, MEAN, 0] += self._origins
        return table
