"""The probability on one side of each threshold: the weight of the rows that lie there.

A row that is z standard errors from a threshold is unresolved by 2 Phi(-z) of its weight. For rows
that are tied at the threshold, that adds up to half of theirs, which is the error that they cause.
"""

import numpy as np

from nested_dask._model.quantities.table.measure import Revaluation, RowMeans, TableMeasure
from nested_dask._types import Floats, Ints


class Probabilities(TableMeasure):
    """Entry e is at ``points[places[e]]``, and ``points`` increases."""

    def __init__(self, table: RowMeans, points: Floats, places: Ints, above: bool) -> None:
        super().__init__(table)
        self._points, self._places, self._above = points, places, above
        self._cells = self._cells_of(table.x)
        self.value = self._weight_beside(self._cells, table.weights) / table.weights.sum()
        is_small = self.value < 0.5
        if is_small.all() or not is_small.any():
            self.tail = 1 if is_small.all() == above else -1

    def _cells_of(self, x: Floats) -> Ints:
        """Return the number of points below each value."""
        return np.searchsorted(self._points, x.ravel())

    def _weight_beside(self, cells: Ints, weights: Floats) -> Floats:
        by_cell = np.bincount(cells, weights, len(self._points) + 1).astype(float)
        sums: Floats = by_cell[:0:-1].cumsum()[::-1] if self._above else by_cell[:-1].cumsum()
        return sums[self._places]

    def revaluation(self, rows: Ints) -> Revaluation:
        cells, probabilities = self._cells[rows], self.table.probabilities[rows]

        def revalued(x: Floats) -> tuple[Floats, Floats]:
            moved = self._cells_of(x)
            crosses = moved != cells
            old, new, p = cells[crosses], moved[crosses], probabilities[crosses]
            before, after, high, low = (
                self._weight_beside(own, p)
                for own in (old, new, np.maximum(old, new), np.minimum(old, new))
            )
            return self.value + (after - before), 2 * np.abs(high - low)

        return revalued

    def changes(self, rows: Ints, x: Floats, units: Floats) -> Floats:
        steps = np.zeros(len(self._points))
        np.maximum.at(steps, self._places, 1 / units)
        heights = np.append(0.0, steps.cumsum())
        crossed = np.abs(heights[self._cells_of(x)] - heights[self._cells[rows]])
        changes: Floats = self.table.probabilities[rows] * np.minimum(crossed, steps.max())
        return changes

    def influence(self, rows: Ints) -> Floats:
        influence: Floats = ((self._cells[rows, None] > self._places) == self._above) - self.value
        return influence

    def table_error(self) -> Floats:
        squares = self.table.probabilities**2
        inside = self._weight_beside(self._cells, squares)
        outside = np.maximum(squares.sum() - inside, 0.0)
        error: Floats = np.sqrt(inside * (1 - self.value) ** 2 + outside * self.value**2)
        return error
