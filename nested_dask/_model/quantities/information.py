"""The expected value of partial perfect information."""

import numpy as np

from nested_dask._errors import InputError
from nested_dask._model.quantities.base import (
    Estimates,
    Outline,
    Quantity,
    Tally,
    View,
    refuse_tiny_units,
)
from nested_dask._model.quantities.tallies import ValueTally
from nested_dask._types import Floats, Ints, Json


class ValueOfInformation(Quantity):
    """The EVPPI: E max_d X_d - max_d E X_d, what it is worth to learn Y before deciding.

    The model's inner function returns the net benefit of each decision d.

    Examples
    --------
    >>> ValueOfInformation()
    ValueOfInformation()
    """

    _shares_units = True
    _view_moves = True

    def _describe(self) -> Json:
        return {"kind": "ValueOfInformation"}

    def _frame(self, outline: Outline, aim: float | None) -> Json:
        if outline.centre.size < 2:
            raise InputError(
                "ValueOfInformation needs the net benefit of two or more decisions: inner must "
                "return shape (n, k, decisions), or a tuple in a CompiledModel"
            )
        refuse_tiny_units(outline)
        return {"columns": outline.centre.size, "jump": float(outline.spread.max())}

    def _tally(self, frame: Json, sizes: Ints) -> Tally:
        # Each column is one decision's regret, in which all that the decisions share cancels.
        def regrets(x: Floats) -> Floats:
            benefits = np.ascontiguousarray(np.moveaxis(x, 2, 0))
            best: Floats = benefits.max(axis=0)
            return best - benefits

        return ValueTally(regrets, frame["columns"], sizes)

    def _view(self, frame: Json, estimates: Estimates) -> View:
        value, noise = estimates.value, estimates.noise
        best = int(np.argmin(value))
        # Any decision that the noise cannot rule out may be the best: allow for the noisiest.
        rivals = value - value[best] <= 2 * (noise + noise[best])
        excess = np.sqrt(noise[rivals].max() ** 2 - noise[best] ** 2)
        return View.direct(np.array([best]), jump=frame["jump"], residual=excess)

    def _labels(self, frame: Json) -> tuple[list[str], bool]:
        return ["EVPPI"], True

    def _tidy(self, values: Floats) -> Floats:
        return np.maximum(values, 0.0)
