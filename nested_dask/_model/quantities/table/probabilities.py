"""The probability on one side of each threshold: the weight of the rows that lie there.

The errors of rows near a threshold cancel unless the rows are tied. A row that is z standard errors
away is in doubt by 2 Phi(-z) of its weight. For rows tied at the threshold, that adds up to half of
their weight, which is the error that they cause. The part of the doubt that is unresolved is what
ties in the table's columns could account for, or what stands out as a peak among the means.
"""

from functools import cached_property

import numpy as np

from nested_dask._model.quantities.table.measure import Revaluation, RowMeans, TableMeasure
from nested_dask._types import Floats, Ints

# Noise hides steps of up to three standard errors. Half a step is then about this many times the
# doubt and the chance of a tie, with a margin for the chance's own noise.
HIDDEN_STEP = 1.5
_PEAK_WIDTH = 1.6  # In mean moves of the rows that cross. It holds 95% of rows that are tied.


class Probabilities(TableMeasure):
    """Entry e is at ``points[places[e]]``, and ``points`` increases."""

    counts_rows = True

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
            change = self._weight_beside(new, p) - self._weight_beside(old, p)
            return self.value + change, 2 * self._crossing(old, new, p) * self._tied

        return revalued

    def rough_error(self) -> Floats:
        """Return what doubling the noise does, which is about what the noise has already done."""
        p, old, new = self.table.probabilities, self._cells, self._cells_of(self.table.perturbed)
        change = self._weight_beside(new, p) - self.value
        return np.hypot(change, np.sqrt(self._crossing(old, new, p**2)))

    def _crossing(self, old: Ints, new: Ints, weights: Floats) -> Floats:
        """Return the weight that crosses each threshold, either way."""
        high, low = (
            self._weight_beside(own(old, new), weights) for own in (np.maximum, np.minimum)
        )
        return np.abs(high - low)

    @cached_property
    def _tied(self) -> Floats:
        """The share of the doubt at each threshold that may be of tied rows."""
        x, perturbed, p = (
            self.table.x.ravel(),
            self.table.perturbed.ravel(),
            self.table.probabilities,
        )
        new = self._cells_of(perturbed)
        rows = np.flatnonzero(new != self._cells)
        tied = min(HIDDEN_STEP * self.table.tie_share(rows) * len(self._points), 1.0)
        moves, cells = np.abs(perturbed - x)[rows], (self._cells[rows], new[rows])
        crossing = self._crossing(*cells, p[rows])
        widths = _PEAK_WIDTH * self._crossing(*cells, p[rows] * moves) / crossing.clip(1e-300)
        points = self._points[self._places]
        edges = points + widths * np.array([[-3], [-1], [1], [3]])
        cuts, places = np.unique(edges, return_inverse=True)
        bins, places = np.searchsorted(cuts, x), places.reshape(edges.shape)
        weights, squares = (
            np.diff(np.bincount(bins, own, len(cuts) + 1).cumsum()[places], axis=0)
            for own in (p, p**2)
        )
        # A smooth law has the same weight in the middle third as on average in the other two.
        doubt = np.sqrt((2 * (squares[0] + squares[2]) + squares[1]).clip(0))
        peaks = weights[1] - (weights[0] + weights[2]) / 2 - doubt
        shares: Floats = np.divide(peaks, weights[1], out=np.ones_like(peaks), where=weights[1] > 0)
        return shares.clip(tied, 1.0)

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
