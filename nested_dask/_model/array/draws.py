"""Ordinary, independent draws from a pair of NumPy array functions."""

import copy
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nested_dask._model.array.averaging import average_groups
from nested_dask._model.array.returned import as_inner_values, as_scenarios, not_finite
from nested_dask._model.base import Fault
from nested_dask._types import Floats

Outer: TypeAlias = Callable[[np.random.Generator, int], ArrayLike]
Inner: TypeAlias = Callable[[np.random.Generator, NDArray[Any], int], ArrayLike]

# Values asked of ``inner`` at a time: its temporaries stay in the cache, and Python's overhead
# is spread thin. The size is part of a seed's meaning.
PIECE = 16_384

_SEED_HINT = (
    "\n  seed it with rng.integers(2**32, size=4): a single 32-bit seed would soon be repeated"
)


class Functions(Protocol):
    """The two functions of a `Model`."""

    outer: Outer
    inner: Inner


class ArrayDraws:
    """One block's draws from a `Model`, made in pieces whose shapes depend on the calls alone."""

    def __init__(self, model: Functions, rng: np.random.Generator) -> None:
        self._model = model
        self._rng = rng
        self._trailing: dict[str, tuple[int, ...]] = {}
        self._piece = PIECE

    def scenarios(self, count: int) -> NDArray[Any]:
        try:
            returned = self._model.outer(self._rng, int(count))
        except (Exception, SystemExit) as error:
            raise Fault("outer", raised(error)) from error
        scenarios = as_scenarios(returned, count)
        self._require_steady("outer", scenarios.shape, 1)
        return scenarios

    def means(self, scenarios: NDArray[Any], groups: int, size: int) -> Floats:
        if not len(scenarios):
            return np.empty((groups, 0, *self._trailing.get("inner", ())))
        if size > self._piece:
            rows = range(len(scenarios))
            return np.array(
                [[self._long_mean(scenarios, row, size) for row in rows] for _ in range(groups)]
            )
        return self._short_means(scenarios, 0, len(scenarios), groups, size)

    def values(self, scenarios: NDArray[Any], draws: int, first_row: int = 0) -> Floats:
        """Call ``inner`` once. The result may be the user's own buffer, and may not be finite."""
        try:
            returned = self._call_inner(scenarios, draws)
        except (Exception, SystemExit) as error:
            row = row_that_raises(
                lambda rows: self._call_inner(scenarios[rows], draws), len(scenarios), type(error)
            )
            raise Fault("inner", raised(error), _shifted(row, first_row)) from error
        try:
            values = as_inner_values(returned, len(scenarios), draws)
        except Fault as fault:
            fault.row = _shifted(fault.row, first_row)
            raise
        self._require_steady("inner", values.shape, 2)
        if values.ndim > 2:
            self._piece = max(PIECE // values[0, 0].size, 1)
        return values

    def _short_means(
        self, scenarios: NDArray[Any], start: int, stop: int, groups: int, size: int
    ) -> Floats:
        """Return the means of rows ``start`` to ``stop``, where a whole group fits in a piece."""
        out = None
        row = start
        while row < stop:
            together = min(max(self._piece // size, 1), groups)
            piece = scenarios[row : min(row + max(self._piece // (together * size), 1), stop)]
            for group in range(0, groups, together):
                values = self.values(piece, min(together, groups - group) * size, row)
                if out is None:
                    out = np.empty((groups, stop - start, *values.shape[2:]))
                if not average_groups(values, size, out, group, row - start):
                    raise no_mean(values, row)
                del values  # The next call then reuses this memory while it is still in the cache.
            row += len(piece)
        assert out is not None
        return out

    def _long_mean(self, scenarios: NDArray[Any], row: int, size: int) -> Floats:
        """Return one scenario's mean of more draws than a piece holds."""
        done = min(self._piece, size)
        first: Floats = self._short_means(scenarios, row, row + 1, 1, done)[0, 0]
        gap = np.zeros_like(first)
        while done < size:
            draws = min(self._piece, size - done)
            share = draws / size
            # Halved, so that the gap between two finite means is finite.
            gap += (
                self._short_means(scenarios, row, row + 1, 1, draws)[0, 0] / 2 - first / 2
            ) * share
            done += draws
        return first + gap + gap

    def _call_inner(self, scenarios: NDArray[Any], draws: int) -> object:
        return self._model.inner(self._rng, own_copy(scenarios), int(draws))

    def _require_steady(self, function: str, shape: tuple[int, ...], leading: int) -> None:
        before = self._trailing.setdefault(function, shape[leading:])
        if shape[leading:] != before:
            expected = (*shape[:leading], *before)
            raise Fault(
                function, f"returned shape {shape}; expected {expected}, as in earlier calls"
            )


def own_copy(scenarios: NDArray[Any]) -> NDArray[Any]:
    """Return a copy for ``inner``, which may alter its argument."""
    return copy.deepcopy(scenarios) if scenarios.dtype.hasobject else scenarios.copy()


def row_that_raises(call: Callable[[slice], object], count: int, kind: type) -> int | None:
    """Find by bisection a row that fails on its own, for at most twice the call's cost."""

    def raises(start: int, stop: int) -> bool:
        try:
            call(slice(start, stop))
        except (Exception, SystemExit) as error:
            return type(error) is kind
        return False

    start, stop = 0, count
    while stop - start > 1:
        middle = (start + stop) // 2
        if raises(start, middle):
            stop = middle
        elif raises(middle, stop):
            start = middle
        else:
            return None
    return start


def raised(error: BaseException) -> str:
    hint = _SEED_HINT if "Seed must be between 0 and 2**32" in str(error) else ""
    return f"raised {type(error).__name__}: {error}{hint}".removesuffix(": ")


def _shifted(row: int | None, first_row: int) -> int | None:
    return None if row is None else first_row + row


def no_mean(values: Floats, first_row: int) -> Fault:
    if not np.isfinite(values).all():
        return not_finite("inner", values, first_row)
    row = int(np.unravel_index(np.abs(values).argmax(), values.shape)[0])
    return Fault("inner", "returned values too large to add up; rescale them", first_row + row)
