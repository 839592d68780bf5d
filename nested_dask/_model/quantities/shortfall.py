"""Expected shortfall: the least value over t of t + E(X - t)+ / (1 - level).

The least value is taken at the quantile, where the function is flat. So a few thresholds near
the quantile are enough, and the distribution function corrects for the distance that remains.
"""

from functools import partial

import numpy as np

from nested_dask._model.quantities.base import (
    ColumnEstimates,
    Linearisation,
    Windows,
    monotone,
)
from nested_dask._model.quantities.quantile_grid import QuantileBased, QuantileGrid
from nested_dask._model.quantities.steps import StepTally, steps
from nested_dask._model.quantities.table.measure import RowMeans
from nested_dask._model.quantities.table.order_statistics import Shortfalls
from nested_dask._model.quantities.tallies import JointTally, Tally, ValueTally
from nested_dask._model.quantities.weighted.steps import WeightedStepTally
from nested_dask._model.quantities.weighted.tallies import (
    BlockLayout,
    JointWeightedTally,
    WeightedTally,
    WeightedValueTally,
)
from nested_dask._types import Floats, Ints

_STEPS = 0.75 * np.arange(-4, 5)  # In widths from the centre. More would slow each scenario.
_FAR_ABOVE = 1e300


def _thresholds(grid: QuantileGrid) -> Floats:
    centres, widths = np.array(grid.centres), np.array(grid.widths)
    thresholds: Floats = centres[:, None] + widths[:, None] * _STEPS
    return thresholds


def _excess_columns(grid: QuantileGrid, x: Floats) -> Floats:
    return np.maximum(x.reshape(x.shape[:2]) - _thresholds(grid).reshape(-1, 1, 1), 0.0)


class ExpectedShortfall(QuantileBased):
    """The mean of X over its upper tail of probability 1 - level, for one level or a list.

    Its error is in the units of X. For a lower tail, negate the model's inner value.

    Examples
    --------
    >>> ExpectedShortfall(0.975)
    ExpectedShortfall(0.975)
    """

    _title = "ES"
    _reach = 2.5  # The thresholds end at 3.
    _extra_columns = len(_STEPS)

    @property
    def _rarity(self) -> Floats:
        return 1 - self._levels

    def _columns(self, grid: QuantileGrid, x: Floats) -> Floats:
        return np.concatenate([steps(grid.points, x), _excess_columns(grid, x)])

    def _influence(
        self, grid: QuantileGrid, x: Floats, weights: Floats, typical: Floats
    ) -> tuple[Floats, Floats]:
        quantiles = self._excesses(x, weights)[0]
        excess = np.maximum(x.reshape(-1, 1) - quantiles, 0.0) / (1 - self._levels)
        return excess, quantiles + weights @ excess

    def _tally(self, grid: QuantileGrid, sizes: Ints) -> Tally:
        thresholds = _thresholds(grid)
        evaluate, floor = partial(_excess_columns, grid), float(thresholds.min())
        tail = ValueTally(evaluate, thresholds.size, sizes, floor)
        return JointTally([StepTally(grid.points, sizes), tail])

    def _weighted_tally(self, grid: QuantileGrid, layout: BlockLayout) -> WeightedTally:
        tail = WeightedValueTally(partial(_excess_columns, grid), _thresholds(grid).size, layout)
        return JointWeightedTally([WeightedStepTally(grid.points, layout), tail])

    def _windows(
        self, grid: QuantileGrid, estimates: ColumnEstimates | None, aim: Floats
    ) -> Windows:
        # In the tail it is the value that matters, and not only the side.
        windows = super()._windows(grid, estimates, aim)
        return [*windows, (min(high for _, high in windows), _FAR_ABOVE)]

    def _on_table(self, table: RowMeans, aim: float | None) -> Shortfalls:
        return Shortfalls(table, self._levels)

    def _linearise(self, grid: QuantileGrid, estimates: ColumnEstimates) -> Linearisation:
        points, thresholds = grid.points, _thresholds(grid).ravel()
        cdf = monotone(estimates.value[: len(points)])
        crossings = self._crossings(grid, estimates)
        tails = 1 - self._levels
        quantiles = np.array([c.x for c in crossings])
        nearest = np.abs(thresholds - quantiles[:, None]).argmin(axis=1)
        chosen = thresholds[nearest]
        slopes = (np.interp(chosen, points, cdf) - self._levels) / tails
        overshoot = slopes * (chosen - quantiles) / 2
        # The quantile's own noise enters at second order.
        wobble = np.array([c.noise**2 / (2 * c.slope) if c.slope else 0.0 for c in crossings])
        placing_error = np.array([c.placing_error for c in crossings])
        placed = np.isnan(placing_error)
        # Beyond an atom, the grid's width says nothing of the size of what has not been seen.
        lengths = np.where([c.has_atom for c in crossings], 0.0, grid.widths)
        return Linearisation(
            columns=np.where(placed, len(points) + nearest, [c.cell for c in crossings])[:, None],
            weights=np.where(placed, 1 / tails, 1.0)[:, None],
            offset=chosen - overshoot,
            residual=np.where(placed, np.abs(overshoot) + wobble / tails, 0.0),
            jump=np.where(placed, lengths / tails, 1.0),
            placing_error=placing_error,
        )
