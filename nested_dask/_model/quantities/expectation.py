"""The expectation of a user's function of X."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nested_dask._errors import InputError
from nested_dask._model.base import Fault
from nested_dask._model.names import GivenNames, Names, entry_labels, require_count
from nested_dask._model.quantities.base import (
    MOST_ENTRIES,
    ColumnEstimates,
    CurvePoints,
    Grid,
    LocationScale,
    profile,
)
from nested_dask._model.quantities.composite.functions import Of, UserFunction
from nested_dask._model.quantities.composite.transformed import Measure
from nested_dask._model.quantities.composite.views import Watch
from nested_dask._model.quantities.linearisation import Linearisation
from nested_dask._types import Floats, Json

# Distances from the centre of X, in spreads, at which f is searched for a change.
_RADII = 2 * 1.25 ** np.arange(40)


@dataclass(frozen=True)
class FunctionGrid(Grid, kind="function"):
    """A column for each output of f. ``jumps`` are as in `Linearisation`."""

    scalar: bool
    jumps: list[float]


class Expectation(Measure):
    """E f(X), or E X without ``f``.

    Parameters
    ----------
    f
        Maps m values of X, of shape (m,) or (m, d), to shape (m,) or (m, p). It is applied to
        means of few inner draws too, so it must be finite wherever those can fall.
    of
        A column of X, or a function of X, to take in its place.
    names
        One for each entry, if there are several. Numbers, such as dates, make them a curve.

    Examples
    --------
    >>> import numpy as np
    >>> Expectation(np.cos)
    Expectation(cos)
    """

    def __init__(
        self,
        f: Callable[[Any], ArrayLike] | None = None,
        *,
        of: Of | None = None,
        names: GivenNames = None,
    ) -> None:
        if f is not None and not callable(f):
            hint = f". For a column, write of={f!r}" * isinstance(f, int | str)
            raise InputError(f"f must be a function of an array of values of X; got {f!r}{hint}")
        self._take(of, names)
        self.f, self._has_entry_by_column = f, f is None
        self._function = None if f is None else UserFunction(f, "f")

    def __repr__(self) -> str:
        f = [] if self.f is None else [str(getattr(self.f, "__name__", self.f))]
        return f"Expectation({', '.join(f + self._keywords())})"

    def _describe(self) -> Json:
        return {"kind": "Expectation"}

    def _watches(self) -> list[Watch]:
        return [Watch((), through=self._function)]

    def _behaviour(self, x: Floats) -> Floats:
        if self._function is not None:
            return self._function.unbounded(x)
        return x if x.ndim <= 2 else x.reshape(len(x), -1)

    def _grid(self, location: LocationScale, aim: float | None) -> FunctionGrid:
        # Two lengths show up a result that is transposed or square.
        shapes = [self._behaviour(np.stack([location.centre] * m)).shape[1:] for m in (3, 5)]
        if shapes[0] != shapes[1]:
            raise Fault("f", "returned a number of columns that depends on the number of rows")
        columns = int(np.prod(shapes[0]))
        if columns > MOST_ENTRIES:
            raise InputError(f"f returns {columns} entries; the limit is {MOST_ENTRIES}")
        require_count(self._names, columns, "entries")
        jumps = self._nearest_changes(location, columns)
        if ((jumps > 0) & (jumps < 1e-140)).any():
            raise Fault("f", "varies by under 1e-140, so its variance vanishes; use smaller units")
        return FunctionGrid(columns, not shapes[0], jumps.tolist())

    def _nearest_changes(self, location: LocationScale, columns: int) -> Floats:
        """Return how far each entry moves where it first does, going outward from the centre.

        That tells a rare event from a constant when the samples show neither.
        """
        # More directions would find narrower changes of a vector f, and slow the start.
        directions = np.random.default_rng(0).uniform(-1, 1, (32, *location.centre.shape))
        directions[:2] = np.reshape([1, -1], (2,) + (1,) * location.centre.ndim)
        jumps, rings_since = np.zeros(columns), np.zeros(columns)
        for radius in _RADII:
            try:
                ring = self._behaviour(location.centre + radius * location.spread * directions)
            except Fault:  # f need not be defined so far out.
                break
            ring = ring.reshape(len(directions), -1)
            finite = np.isfinite(ring)
            highest = ring.max(axis=0, where=finite, initial=-np.inf)
            change = highest - ring.min(axis=0, where=finite, initial=np.inf)
            jumps = np.where(rings_since < 2, np.maximum(jumps, change), jumps)
            rings_since += jumps > 0
            if (rings_since >= 2).all():
                break
        return jumps

    def _columns(self, grid: FunctionGrid, x: Floats) -> Floats:
        flat = x.reshape(-1, *x.shape[2:])
        values = self._behaviour(flat).reshape(len(flat), -1)
        if values.shape[1] != grid.columns:
            raise Fault("f", f"returned {values.shape[1]} entries, after {grid.columns}")
        return values.T.reshape(-1, *x.shape[:2])

    def _linearise(self, grid: FunctionGrid, estimates: ColumnEstimates) -> Linearisation:
        return Linearisation.direct(np.arange(grid.columns), jump=grid.jumps)

    def _labels(self, grid: FunctionGrid) -> tuple[list[str], bool]:
        label = "E X" if self.f is None else "E f(X)"
        return (
            [label] if grid.scalar else entry_labels(label, self._names, grid.columns)
        ), grid.scalar

    def _entry_names(self, grid: FunctionGrid) -> Names:
        return self._names

    def _curve(self, grid: FunctionGrid, estimates: ColumnEstimates) -> CurvePoints | None:
        return profile(self._names, grid.columns, self._constrain) if self._names else None
