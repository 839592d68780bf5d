"""Value at risk: the root of the multilevel distribution function."""

import numpy as np

from nested_dask._model.quantities.base import Estimates, Tally, View
from nested_dask._model.quantities.grid import GridQuantity, grid_of
from nested_dask._model.quantities.steps import StepTally
from nested_dask._types import Ints, Json


class Quantile(GridQuantity):
    """The value at risk: the least x with P(X <= x) >= level, for one level or a list.

    Its error is in the units of X.

    Examples
    --------
    >>> Quantile(0.995)
    Quantile(0.995)
    """

    _is_bounded = True
    _title = "VaR"
    _reach = 6.0

    def _tally(self, frame: Json, sizes: Ints) -> Tally:
        return StepTally(grid_of(frame), sizes)

    def _view(self, frame: Json, estimates: Estimates) -> View:
        crossings = self._crossings(frame, estimates)
        columns = np.array([[c.cell, c.cell + 1] for c in crossings])
        shares = np.array([[1 - c.fraction, c.fraction] for c in crossings])
        # The noisier end of the cell stands for both.
        swap = estimates.noise[columns[:, 1]] > estimates.noise[columns[:, 0]]
        columns[swap], shares[swap] = columns[swap, ::-1], shares[swap, ::-1]
        interim = np.array([c.interim for c in crossings])
        found = np.isnan(interim)
        slopes = np.where(found, [c.slope for c in crossings], 1.0)
        weights = -slopes[:, None] * shares
        at_crossing = (weights * estimates.value[columns]).sum(axis=1)
        return View(
            columns=columns,
            weights=weights,
            offset=np.array([c.x for c in crossings]) - at_crossing,
            residual=np.where(found, [c.residual for c in crossings], 0.0),
            jump=slopes,
            interim=interim,
        )
