"""Tallies of columns that are worked out value by value."""

from collections.abc import Callable, Sequence

import numpy as np

from nested_dask._model.base import Fault
from nested_dask._model.quantities.base import Tally
from nested_dask._statistics.accumulate import add_values, merge_into
from nested_dask._statistics.moments import empty_table
from nested_dask._types import Floats, Ints

_MOST_VALUES = 2**17  # Held at once, whatever the number of columns.


class ValueTally:
    """Columns given by ``evaluate``, from inner means (rows, n, ...) to (columns, rows, n).

    With a ``floor``, every column is zero below it, and such scenarios are only counted.
    """

    def __init__(
        self,
        evaluate: Callable[[Floats], Floats],
        columns: int,
        sizes: Ints,
        floor: float | None = None,
    ) -> None:
        self._evaluate = evaluate
        self._sizes = sizes
        self._floor = floor
        self._table = empty_table(columns, len(sizes))
        self._count = self._zeros = 0

    def add(self, x: Floats) -> None:
        if self._floor is not None:
            above = np.flatnonzero(x.reshape(x.shape[:2]).max(axis=0) > self._floor)
            self._zeros += x.shape[1] - len(above)
            x = x[:, above]
        step = max(_MOST_VALUES // (len(self._table) * len(x)), 16)
        for start in range(0, x.shape[1], step):
            try:
                values = np.ascontiguousarray(self._evaluate(x[:, start : start + step]))
            except Fault as fault:
                if fault.row is not None:
                    fault.row += start
                raise
            add_values(self._table, float(self._count), values, self._sizes)
            self._count += values.shape[2]

    def table(self) -> Floats:
        table = self._table.copy()
        if self._zeros:
            merge_into(table, float(self._count), np.zeros_like(table), float(self._zeros))
        return table


class JointTally:
    """The columns of several tallies, side by side."""

    def __init__(self, tallies: Sequence[Tally]) -> None:
        self._tallies = tallies

    def add(self, x: Floats) -> None:
        for tally in self._tallies:
            tally.add(x)

    def table(self) -> Floats:
        return np.concatenate([tally.table() for tally in self._tallies])
