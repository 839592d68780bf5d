"""Tallies of columns that are worked out value by value."""

from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from nested_dask._model.base import Fault
from nested_dask._statistics.accumulate import add_values, merge_into
from nested_dask._statistics.table_layout import empty_table
from nested_dask._types import Flags, Floats, Ints

_MOST_VALUES = 2**17  # Held at once, whatever the number of columns.


class Tally(Protocol):
    """Gathers the moments of a quantity's columns over one block."""

    def add(self, x: Floats) -> None:
        """Take inner means of shape (rows, n) or (rows, n, d), level by level, finest first."""

    def table(self) -> Floats:
        """Return the table of a ``Moments``."""


def finite_values(values: Floats, x: Floats, first_row: int) -> Floats:
    """Return the columns' values at ``x``, or raise for f, the only function that can fail so."""
    if not np.isfinite(values).all():
        column, row, scenario = np.argwhere(~np.isfinite(values))[0]
        raise Fault(
            "f",
            f"returned {values[column, row, scenario]} at X = {x[row, scenario]}; it must be "
            "finite wherever a mean of inner draws can fall",
            row=first_row + int(scenario),
        )
    return values


class ValueTally:
    """Columns given by ``evaluate``, from inner means (rows, n, ...) to (columns, rows, n).

    ``counts`` says which scenarios may reach a column. The rest are zeros, and are only counted.
    """

    def __init__(
        self,
        evaluate: Callable[[Floats], Floats],
        columns: int,
        sizes: Ints,
        counts: Callable[[Floats], Flags] | None = None,
    ) -> None:
        self._evaluate = evaluate
        self._sizes = sizes
        self._counts = counts
        self._table = empty_table(columns, len(sizes))
        self._count = self._zeros = 0

    def add(self, x: Floats) -> None:
        if self._counts is not None:
            above = np.flatnonzero(self._counts(x))
            self._zeros += x.shape[1] - len(above)
            x = x[:, above]
        step = max(_MOST_VALUES // (len(self._table) * len(x)), 16)
        for start in range(0, x.shape[1], step):
            part = x[:, start : start + step]
            values = np.ascontiguousarray(self._evaluate(part))
            finite = add_values(self._table, float(self._count), values, self._sizes)
            # Any such value reaches the means, so that looking there spares a pass.
            if not finite:
                finite_values(values, part, start)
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
