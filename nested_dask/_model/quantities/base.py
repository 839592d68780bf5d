"""What the engine asks of a quantity.

A quantity is sampled as *columns*, each a function of X whose expectation the levels estimate.
Its *frame* fixes them (a grid, say), and its *view* turns their estimates into the *entries*
that the user asked for.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from numpy.typing import ArrayLike

from nested_dask._errors import InputError
from nested_dask._model.base import Fault
from nested_dask._types import Floats, Ints, Json

MOST_ENTRIES = 10_000

Windows = list[tuple[float, float]]


class Tally(Protocol):
    """Gathers the moments of a quantity's columns over one block."""

    def add(self, x: Floats) -> None:
        """Take inner means of shape (rows, n) or (rows, n, d), rung by rung, finest first."""

    def table(self) -> Floats:
        """Return the table of a ``Moments``."""


@dataclass(frozen=True)
class Outline:
    """The rough place and size of X, in the shape of one inner value."""

    centre: Floats
    spread: Floats


@dataclass(frozen=True)
class Estimates:
    """The multilevel estimate of each column, and its standard error.

    ``grain`` is one over the number of scenarios: the least probability that could have shown.
    """

    value: Floats
    noise: Floats
    grain: float


@dataclass(frozen=True)
class View:
    """Entries as linear functions of columns, near the present estimates.

    Entry e is ``offset[e]`` plus the sum of ``weights[e]`` times the ``columns[e]``, of which the
    first stands for all in the variance.

    Attributes
    ----------
    residual
        The error of grids and smoothing, which no level can remove.
    jump
        The size of a change that no sample has shown yet, or 0 if none is known to be possible.
    interim
        Where not NaN, the entry has no estimate yet. It stands for a probability that must first
        be known to this error.
    """

    columns: Ints
    weights: Floats
    offset: Floats
    residual: Floats
    jump: Floats
    interim: Floats

    @staticmethod
    def direct(columns: Ints, jump: ArrayLike, residual: ArrayLike = 0.0) -> "View":
        """Return the view in which each entry is one column."""
        zeros = np.zeros(len(columns))
        return View(
            columns=columns[:, None],
            weights=np.ones((len(columns), 1)),
            offset=zeros,
            residual=zeros + np.asarray(residual, dtype=float),
            jump=zeros + np.asarray(jump, dtype=float),
            interim=zeros + np.nan,
        )


@dataclass(frozen=True)
class Sketch:
    """A curve to plot. For each of ``x``, which increases, it takes one of the quantity's own
    entries, or else an entry of a view of its own."""

    kind: str
    x: Floats
    entries: Ints | View
    tidy: Callable[[Floats], Floats]


class Quantity(ABC):
    """A functional of the law of X."""

    # Whether the frame depends on where X lies, so that even a fixed plan needs a pilot.
    _needs_pilot: ClassVar[bool] = False
    # Whether the entries of a vector X are in the same units, so that their noise can be pooled.
    _shares_units: ClassVar[bool] = False
    # Whether the view depends on the estimates.
    _view_moves: ClassVar[bool] = False
    # Whether the columns are indicators, whose tails cannot be heavy.
    _is_bounded: ClassVar[bool] = False
    # The most differences that one scenario should yield, given what a row of them costs.
    _depth: int = 3

    @property
    def _rarity(self) -> Floats | float:
        """The share of scenarios that count toward each entry, where that is known."""
        return 1.0

    @abstractmethod
    def _describe(self) -> Json:
        """Return the class and parameters, for the fingerprint."""

    def _behaviour(self, x: Floats) -> Floats | None:
        """Apply the user's function, if there is one, for the fingerprint."""
        return None

    @abstractmethod
    def _frame(self, outline: Outline, aim: float | None) -> Json:
        """Return the first frame for an error of ``aim``. It holds the number of "columns"."""

    @abstractmethod
    def _tally(self, frame: Json, sizes: Ints) -> Tally:
        """Start a block whose rungs have these numbers of rows."""

    @abstractmethod
    def _view(self, frame: Json, estimates: Estimates) -> View:
        """Relate entries to columns."""

    @abstractmethod
    def _labels(self, frame: Json) -> tuple[list[str], bool]:
        """Name the entries, and say whether the answer is a scalar."""

    def _reframe(self, frame: Json, estimates: Estimates, aim: Floats) -> Json | None:
        """Return a better frame, if this one cannot reach the aim. Its samples are then lost."""
        return None

    def _windows(self, frame: Json, estimates: Estimates | None, aim: Floats) -> Windows | None:
        """Return the ranges of X outside which only the side matters, if the quantity has any."""
        return None

    def _stray_bias(
        self, frame: Json, estimates: Estimates, windows: Windows, score: float
    ) -> Floats | float:
        """Return the bias of stopping ``score`` standard errors from misplaced ``windows``."""
        return 0.0

    def _tidy(self, values: Floats) -> Floats:
        """Move estimates into the set where the truth must lie."""
        return values

    def _sketch(self, frame: Json, estimates: Estimates) -> Sketch | None:
        return None

    def __repr__(self) -> str:
        fields = self._describe()
        arguments = ", ".join(repr(value) for name, value in fields.items() if name != "kind")
        return f"{type(self).__name__}({arguments})"


def numbers_of(name: str, given: float | Sequence[float] | Floats) -> tuple[Floats, bool]:
    """Return a number or a sequence as a flat finite array, and whether it was a number."""
    problem = InputError(f"{name} must be a finite number or a flat list of them; got {given!r}")
    try:
        array = np.asarray(given)
    except ValueError:
        raise problem from None
    if array.size > MOST_ENTRIES:
        raise InputError(f"{name} has {array.size} entries; the limit is {MOST_ENTRIES}")
    if array.dtype.kind not in "iuf" or array.ndim > 1 or not array.size:
        raise problem
    if not np.isfinite(array).all():
        raise problem
    return np.atleast_1d(array).astype(float), array.ndim == 0


def scalar_outline(quantity: Quantity, outline: Outline) -> tuple[float, float]:
    """Return the centre and a positive spread of X, which must be a single number."""
    if outline.centre.size != 1:
        raise InputError(
            f"{type(quantity).__name__} needs one inner value a draw, but the model gives "
            f"{outline.centre.size}; return one, or use Expectation with a function of the vector"
        )
    centre, spread = outline.centre.item(), outline.spread.item()
    return centre, spread or abs(centre) or 1.0


def refuse_tiny_units(outline: Outline) -> None:
    """Raise if an error in the units of X would underflow when squared."""
    # The spread may have underflowed already.
    size = outline.spread.max() or np.abs(outline.centre).max()
    if 0 < size < 1e-140:
        raise Fault("inner", "varies by under 1e-140, so its variance vanishes; use smaller units")


def monotone(values: Floats) -> Floats:
    """Return a rising sequence in [0, 1], no farther from any such sequence at its worst point."""
    upper = np.maximum.accumulate(values)
    lower = np.minimum.accumulate(values[::-1])[::-1]
    rising: Floats = np.clip((upper + lower) / 2, 0.0, 1.0)
    return rising
