"""Calling a function at other sizes than those that a sampler asks for."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nested_dask._model.array.draws import Inner, Outer
from nested_dask._model.array.points.generator import PointGenerator
from nested_dask._model.array.returned import as_inner_values, as_scenarios
from nested_dask._model.base import Fault


@dataclass(frozen=True, eq=False)
class PaddedOuter:
    """An ``outer`` that fails for n = 1, or for any odd n. It draws one more, which is dropped."""

    function: Outer
    needs_even: bool

    def sizes(self, n: int, k: int) -> tuple[int, int]:
        return n + (n % 2 if self.needs_even else n == 1), k

    def __call__(self, rng: np.random.Generator, n: int) -> Any:
        rows, _ = self.sizes(n, 1)
        if rows > n:
            _pad_chosen_numbers(rng, rows, 1)
        returned = self.function(rng, rows)  # In one place, by which its draws are known.
        try:
            return as_scenarios(returned, rows)[:n] if rows > n else returned
        except Fault:  # The caller meets it too, and reports it.
            return returned


@dataclass(frozen=True, eq=False)
class PaddedInner:
    """An ``inner`` that fails for n = 1, k = 1, both at once, or any odd k, padded likewise.

    SciPy's multivariate distributions drop every axis of length 1, and so break such calls.
    """

    function: Inner
    needs_rows: bool
    needs_draws: bool
    needs_even: bool

    def sizes(self, n: int, k: int) -> tuple[int, int]:
        rows = 2 if n == 1 and self.needs_rows else n
        if self.needs_even:
            return rows, k + k % 2
        return rows, 2 if k == 1 and (self.needs_draws or rows == 1) else k

    def __call__(self, rng: np.random.Generator, y: NDArray[Any], k: int) -> ArrayLike:
        n = len(y)
        rows, draws = self.sizes(n, k)
        if (rows, draws) != (n, k):
            _pad_chosen_numbers(rng, rows, draws)
        returned = self.function(rng, y if rows == n else y.repeat(rows, axis=0), draws)
        try:
            return as_inner_values(returned, rows, draws)[:n, :k]
        except Fault:
            return returned


@dataclass(frozen=True, eq=False)
class InGroups:
    """An ``inner`` whose draws depend on one another, called with one k on repeated scenarios.

    Levels cancel only if half of a run of 2 K draws has the law of a run of K. That fails for one
    call's antithetic or stratified draws, and holds for a run of independent groups, each of
    ``size`` draws in random order.
    """

    function: Inner
    size: int

    def __call__(self, rng: np.random.Generator, y: NDArray[Any], k: int) -> ArrayLike:
        groups = -(-k // self.size)
        rows = len(y) * groups
        returned = self.function(rng, y.repeat(groups, axis=0), self.size)
        try:
            values = as_inner_values(returned, rows, self.size)
        except Fault:
            return returned
        if self.size > 2 or k % 2:  # The order within a whole pair changes no level.
            order = rng.permuted(np.tile(np.arange(self.size), (rows, 1)), axis=1)
            values = values[np.arange(rows)[:, None], order]
        return values.reshape(len(y), groups * self.size, *values.shape[2:])[:, :k]


def called_at(function: object, n: int, k: int) -> tuple[int, int]:
    """Return the sizes that a function is given when these are asked of it."""
    return function.sizes(n, k) if isinstance(function, PaddedOuter | PaddedInner) else (n, k)


def _pad_chosen_numbers(rng: np.random.Generator, n: int, k: int) -> None:
    if isinstance(rng, PointGenerator) and rng.supply is not None:
        rng.supply.pad(n, k)
