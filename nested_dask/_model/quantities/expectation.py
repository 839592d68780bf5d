"""The expectation of a user's function of X."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nested_dask._errors import InputError
from nested_dask._model.base import Fault
from nested_dask._model.quantities.base import (
    MOST_ENTRIES,
    ColumnEstimates,
    Grid,
    Linearisation,
    LocationScale,
    Quantity,
)
from nested_dask._types import Floats, Json

# Distances from the centre of X, in spreads, at which f is searched for a change.
_RADII = 2 * 1.25 ** np.arange(40)

# What NumPy says when code that was written for one number is given an array.
_SCALAR_SIGNS = ("converted to Python scalars", "truth value of an array")
_ARRAY_HINT = (
    "\n  f is given an array of values of X: use np.maximum, np.where and np.exp in place of "
    "max, if and math.exp"
)


@dataclass(frozen=True)
class FunctionGrid(Grid, kind="function"):
    """A column for each output of f. ``jumps`` are as in `Linearisation`."""

    scalar: bool
    jumps: list[float]


class Expectation(Quantity[FunctionGrid]):
    """E f(X).

    Parameters
    ----------
    f
        Maps m values of X, of shape (m,) or (m, d), to shape (m,) or (m, p). It is applied to
        means of few inner draws too, so it must be finite wherever those can fall.

    Examples
    --------
    >>> import numpy as np
    >>> Expectation(np.cos)
    Expectation(cos)
    """

    def __init__(self, f: Callable[[Any], ArrayLike]) -> None:
        if not callable(f):
            raise InputError(f"f must be a function of an array of values of X; got {f!r}")
        self.f = f

    def __repr__(self) -> str:
        return f"Expectation({getattr(self.f, '__name__', self.f)})"

    def _describe(self) -> Json:
        return {"kind": "Expectation"}

    def _call(self, x: Floats) -> ArrayLike:
        # Other quantities share x. A copy would slow every f, so only one that needs it gets one.
        protected = x.view()
        protected.flags.writeable = False
        try:
            return self.f(protected)
        except (ValueError, TypeError, RuntimeError):
            pass
        return self.f(x.copy())

    def _behaviour(self, x: Floats) -> Floats:
        try:
            with np.errstate(all="ignore"):
                given = self._call(x)
        except Exception as error:
            hint = _ARRAY_HINT if any(words in str(error) for words in _SCALAR_SIGNS) else ""
            raise Fault("f", f"raised {type(error).__name__}: {error}{hint}") from error
        if np.ma.is_masked(given):
            raise Fault("f", "returned masked values; return a number for every value of X")
        try:
            values = np.asarray(given)
        except ValueError:
            raise Fault("f", "returned rows of unequal length") from None
        if values.dtype.kind not in "biuf":
            raise Fault("f", f"returned {type(given).__name__} of {values.dtype}, not real numbers")
        if values.ndim not in (1, 2) or len(values) != len(x) or not values.size:
            raise Fault(
                "f",
                f"returned shape {values.shape} for X of shape {x.shape}; it must return "
                f"({len(x)},) or ({len(x)}, p), one row for each value of X",
            )
        return values.astype(float, copy=False)

    def _grid(self, location: LocationScale, aim: float | None) -> FunctionGrid:
        # Two lengths show up a result that is transposed or square.
        shapes = [self._behaviour(np.stack([location.centre] * m)).shape[1:] for m in (3, 5)]
        if shapes[0] != shapes[1]:
            raise Fault("f", "returned a number of columns that depends on the number of rows")
        columns = int(np.prod(shapes[0]))
        if columns > MOST_ENTRIES:
            raise InputError(f"f returns {columns} entries; the limit is {MOST_ENTRIES}")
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
        if grid.scalar:
            return ["E f(X)"], True
        return [f"E f(X)[{entry}]" for entry in range(grid.columns)], False
