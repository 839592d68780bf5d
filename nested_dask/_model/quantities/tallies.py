"""Tallies of columns that are worked out value by value."""

from collections.abc import Callable, Sequence

import numpy as np

from nested_dask._model.base import Fault
from nested_dask._model.quantities.base import Tally
from nested_dask._statistics.accumulate import add_values, merge_into
from nested_dask._statistics.table_layout import empty_table
from nested_dask._types import Floats, Ints

_MOST_VALUES = 2**17  # Held at once, whatever the number of columns.


class ValueTally:
    """Columns given by ``evaluate``, from inner means (rows, n, ...) to (columns, rows, n).

    With a ``floor``, every column is zero below it, and such scenarios are only counted.
    A value that is not finite raises a ``Fault`` of ``f``, the only function that can give one.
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
            part = x[:, start : start + step]
            values = np.ascontiguousarray(self._evaluate(part))
            finite = add_values(self._table, float(self._count), values, self._sizes)
            # Any such value reaches the means, so that looking there spares a pass.
            if not finite and not np.isfinite(values).all():
                column, row, scenario = np.argwhere(~np.isfinite(values))[0]
                raise Fault(
                    "f",
                    f"returned {values[column, row, scenario]} at X = {part[row, scenario]}; it "
                    "must be finite wherever a mean of inner draws can fall",
                    row=start + int(scenario),
                )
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
