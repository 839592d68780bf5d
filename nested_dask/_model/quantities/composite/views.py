"""What a problem's quantities look at: X itself, or *views* g(X).

The bias of a measure of g(X) follows the inner noise of g(X), which for a hedged total may be far
from that of any column. So pilots and samplers judge the noise by the *watched* entries: those of
every view that some quantity measures, side by side. Where all measure X itself, they are X.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from nested_dask._model.base import Fault
from nested_dask._model.quantities.composite.functions import Function
from nested_dask._types import Floats

View = tuple[Function, ...]  # They are applied in order. X itself is ().


@dataclass(frozen=True)
class Watch:
    """A view that a quantity measures, and whether its entries are in the same units.

    ``through`` is a function that the quantity applies to it first, if there is just one.
    """

    view: View
    shares_units: bool = False
    through: Function | None = None

    def after(self, function: Function) -> "Watch":
        return Watch((function, *self.view), self.shares_units, self.through)


@dataclass(frozen=True)
class Span:
    """Where a watch lies among the measured entries, and whether its noise ``matters``."""

    entries: range
    shares_units: bool
    matters: bool


class Views:
    """The pilot finds the location of the ``measured`` views: X, and each step to a watch.

    ``last`` is one more to measure, which no quantity watches.
    """

    def __init__(self, watches: Sequence[Watch], last: View | None = None) -> None:
        direct = [watch for watch in watches if not watch.view]
        # X itself is watched once and first, so a quantity that has no view finds it at entry 0.
        self._watches = [[own] for own in watches if own.view]
        self._watches[:0] = [direct] if direct else []
        self.is_plain = len(direct) == len(watches)
        self.measured: list[View] = [()]
        self._places = []
        for view in (group[0].view for group in self._watches):
            self.measured += [view[:end] for end in range(1, len(view) + 1)]
            self._places.append(len(self.measured) - 1 if view else 0)
        self.measured += [last] if last else []

    def watched(self, x: Floats) -> Floats:
        """Return the watched entries of inner means (rows, n, ...): (rows, n) or (rows, n, p)."""
        if self.is_plain:
            return x if x.ndim <= 3 else x.reshape(*x.shape[:2], -1)
        entries = _side_by_side([_seen(group[0].view, x) for group in self._watches])
        return entries[:, :, 0] if entries.shape[2] == 1 else entries

    def each(self, x: Floats) -> list[Floats]:
        """Return every measured view of inner means (rows, n, ...)."""
        return [_seen(view, x) for view in self.measured]

    def all(self, x: Floats) -> Floats:
        """Return their entries side by side."""
        return x if self.is_plain else _side_by_side(self.each(x))

    def require_steady(self, x: Floats) -> None:
        """Raise if a view's shape depends on the number of rows, as a transposed one's does."""
        shapes = [[own.shape[2:] for own in self.each(x[:, [0] * rows])] for rows in (3, 5)]
        if shapes[0] != shapes[1]:
            raise Fault("of", "returned a number of columns that depends on the number of rows")

    def spans(self, shapes: Sequence[tuple[int, ...]]) -> list[Span]:
        """Return the watches in order, given the shape of each measured view."""
        ends = np.cumsum([0, *map(math.prod, shapes)]).tolist()
        known = {_identity(group[0].view) for group in self._watches}
        return [
            Span(
                range(ends[place], ends[place + 1]),
                all(watch.shares_units for watch in group),
                # E g(X) needs no more than a view of g(X) shows.
                not all(w.through and _identity((*w.view, w.through)) in known for w in group),
            )
            for place, group in zip(self._places, self._watches, strict=True)
        ]

    def first_entries(self, shapes: Sequence[tuple[int, ...]]) -> list[int]:
        """Return where each measured view begins among the watched entries, or 0 if it is none."""
        firsts, entry = [0] * len(self.measured), 0
        for place in self._places:
            firsts[place], entry = entry, entry + math.prod(shapes[place])
        return firsts


def subjects(views: Mapping[str, View]) -> dict[str, str]:
    """Return words for each quantity's view, which are the same only where the views are."""
    known: dict[object, str] = {}
    for name, view in views.items():
        title = next((own.title for own in reversed(view) if own.title != "X"), "X")
        known.setdefault(
            _identity(view), f"{title} in {name}" if title in known.values() else title
        )
    return {name: known[_identity(view)] for name, view in views.items()}


def _identity(view: View) -> tuple[object, ...]:
    return tuple(function.identity for function in view)


def _seen(view: View, x: Floats) -> Floats:
    for function in view:
        x = function.of_rows(x)
    return x


def _side_by_side(views: Sequence[Floats]) -> Floats:
    return np.concatenate([own.reshape(*own.shape[:2], -1) for own in views], axis=2)
