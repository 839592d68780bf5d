"""Probabilities that X lies on one side of given points."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from nested_dask._model.quantities.base import (
    Estimates,
    Outline,
    Quantity,
    Sketch,
    Tally,
    View,
    Windows,
    monotone,
    numbers_of,
    scalar_outline,
)
from nested_dask._model.quantities.steps import FEW_POINTS, StepTally
from nested_dask._types import Floats, Ints, Json


class _Probability(Quantity):
    _is_bounded = True
    _above: ClassVar[bool]
    _argument: ClassVar[str]

    def __init__(self, points: float | Sequence[float] | Floats) -> None:
        self._given, self._scalar = numbers_of(self._argument, points)
        self._points, self._places = np.unique(self._given, return_inverse=True)
        self._depth = 3 if len(self._points) <= FEW_POINTS else 2

    def _describe(self) -> Json:
        given = self._given.item() if self._scalar else self._given.tolist()
        return {"kind": type(self).__name__, self._argument: given}

    def _frame(self, outline: Outline, aim: float | None) -> Json:
        scalar_outline(self, outline)
        return {"columns": len(self._points)}

    def _tally(self, frame: Json, sizes: Ints) -> Tally:
        return StepTally(self._points, sizes, self._above)

    def _view(self, frame: Json, estimates: Estimates) -> View:
        return View.direct(self._places, jump=1.0)

    def _labels(self, frame: Json) -> tuple[list[str], bool]:
        sign = ">" if self._above else "<="
        return [f"P(X {sign} {point:.10g})" for point in self._given], self._scalar

    def _windows(self, frame: Json, estimates: Estimates | None, aim: Floats) -> Windows | None:
        return [(point, point) for point in self._points.tolist()]

    def _in_order(self, values: Floats) -> Floats:
        return monotone(values[::-1])[::-1] if self._above else monotone(values)

    def _tidy(self, values: Floats) -> Floats:
        ordered = np.empty(len(self._points))
        ordered[self._places] = values
        return self._in_order(ordered)[self._places]

    def _sketch(self, frame: Json, estimates: Estimates) -> Sketch | None:
        if len(self._points) == 1:
            return None
        first = np.unique(self._places, return_index=True)[1]
        return Sketch("exceedance" if self._above else "cdf", self._points, first, self._in_order)


class Exceedance(_Probability):
    """P(X > threshold), for one threshold or a list.

    Examples
    --------
    >>> Exceedance([1.5, 2.0])
    Exceedance([1.5, 2.0])
    """

    _above = True
    _argument = "threshold"

    def __init__(self, threshold: float | Sequence[float] | Floats) -> None:
        super().__init__(threshold)


class Cdf(_Probability):
    """The distribution function P(X <= x), at one point or a list.

    The estimate never falls as x rises, and lies within [0, 1].

    Examples
    --------
    >>> Cdf([-1, 0, 1])
    Cdf([-1.0, 0.0, 1.0])
    """

    _above = False
    _argument = "points"
