"""The expected value of partial perfect information."""

from dataclasses import dataclass

import numpy as np

from nested_dask._errors import InputError
from nested_dask._model.quantities.base import (
    ColumnEstimates,
    Grid,
    LocationScale,
    refuse_tiny_units,
)
from nested_dask._model.quantities.composite.transformed import Measure
from nested_dask._model.quantities.linearisation import Linearisation
from nested_dask._types import Floats, Json


@dataclass(frozen=True)
class RegretGrid(Grid, kind="regrets"):
    """A column for each decision. ``jump`` is the size of a regret that no sample has shown."""

    jump: float


class ValueOfInformation(Measure):
    """The EVPPI: E max_d X_d - max_d E X_d, what it is worth to learn Y before deciding.

    The model's inner function returns the net benefit of each decision d.

    Examples
    --------
    >>> ValueOfInformation()
    ValueOfInformation()
    """

    _shares_units = True
    _is_nonlinear = True

    def _describe(self) -> Json:
        return {"kind": "ValueOfInformation"}

    def _grid(self, location: LocationScale, aim: float | None) -> RegretGrid:
        if location.centre.size < 2:
            raise InputError(
                "ValueOfInformation needs the net benefit of two or more decisions: inner must "
                "return shape (n, k, decisions), or a tuple in a CompiledModel"
            )
        refuse_tiny_units(location)
        return RegretGrid(location.centre.size, float(location.spread.max()))

    def _columns(self, grid: RegretGrid, x: Floats) -> Floats:
        # Each is one decision's regret, in which all that the decisions share cancels.
        benefits = np.ascontiguousarray(np.moveaxis(x, 2, 0))
        best: Floats = benefits.max(axis=0)
        return best - benefits

    def _influence(
        self, grid: RegretGrid, x: Floats, weights: Floats, typical: Floats
    ) -> tuple[Floats, Floats]:
        influence, values = super()._influence(grid, x, weights, typical)
        return influence[:, [values.argmin()]], values.min(keepdims=True)

    def _linearise(self, grid: RegretGrid, estimates: ColumnEstimates) -> Linearisation:
        value, noise = estimates.value, estimates.noise
        best = int(np.argmin(value))
        # Any decision that the noise cannot rule out may be the best: allow for the noisiest.
        rivals = value - value[best] <= 2 * (noise + noise[best])
        excess = np.sqrt(noise[rivals].max() ** 2 - noise[best] ** 2)
        return Linearisation.direct(np.array([best]), jump=grid.jump, residual=excess)

    def _labels(self, grid: RegretGrid) -> tuple[list[str], bool]:
        return ["EVPPI"], True

    def _constrain(self, values: Floats) -> Floats:
        return np.maximum(values, 0.0)
