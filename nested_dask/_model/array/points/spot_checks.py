"""Checks, on a seeded few of a run's real calls, that outputs still depend on their own numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.array.points.placement import LONGEST_ROW
from nested_dask._model.array.points.supply import Chosen, Rows, Stage
from nested_dask._model.array.points.trials import Trials, count_check, moved
from nested_dask._model.array.returned import as_scenarios
from nested_dask._model.base import Fault
from nested_dask._model.checks.sketch import as_floats
from nested_dask._types import Floats

# The share of calls that are repeated in full. It is halved for a function that also takes
# ordinary draws, whose checks need more calls.
FULL_CHECKS = 1 / 48
# Of the calls with more rows than the probe tried, this share has a few rows repeated on their own.
# Scenarios always do: moment matching that starts at some size would undo an importance shift.
_ROW_CHECKS = {"outer": 1.0, "inner": 1 / 16}
_ROWS = {"outer": 4, "inner": 2}

USE_RANDOM = 'so it cannot take Sobol\' points or importance sampling; pass sampling="random"'


class SpotChecks:
    """One block's checks. They are picked by ``rng``, and so do not depend on the workers."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self.draws = 0

    def checked(
        self,
        stage: Stage,
        scenarios: NDArray[Any] | None,
        chosen: Chosen,
        result: NDArray[Any],
        repeat: Callable[[Rows], object] | None,
    ) -> NDArray[Any]:
        """Return a call's ``result``, or raise a Fault.

        ``repeat`` calls the function again on some rows. It is None if ordinary draws were taken.
        """
        _, n, k = chosen.normals.shape
        chance = self._rng.random()
        in_full = chance < FULL_CHECKS / (1 if repeat else 2) and n * k > 1
        by_rows = repeat is not None and chance < _ROW_CHECKS[stage.name] and n >= LONGEST_ROW
        if not (stage.placement and (in_full or by_rows)):
            return result
        result = result.copy()  # The function may reuse its buffer.
        if not in_full and repeat:
            self.draws += 0 if scenarios is None else _ROWS[stage.name] * k
            if self._rows_agree(stage, result, repeat):
                return result
        values = as_floats(result).reshape(n, k, -1) if repeat else None
        before = count_check(0)
        is_dependent = self._shows_dependence(stage, scenarios, chosen, values)
        self.draws += count_check(0) - before
        if is_dependent:
            outputs = "scenarios" if scenarios is None else "draws"
            raise Fault(
                stage.name,
                f"made {outputs} that depend on one another's random numbers, which the probe at "
                f"the start had not shown, {USE_RANDOM}",
            )
        return result

    def _rows_agree(
        self, stage: Stage, result: NDArray[Any], repeat: Callable[[Rows], object]
    ) -> bool:
        rows = self._rng.integers(len(result), size=_ROWS[stage.name])
        try:
            with np.errstate(all="ignore"):
                again = repeat(rows)
                again = as_scenarios(again, len(rows)) if stage.name == "outer" else again
                before, after = as_floats(result[rows]), as_floats(np.asarray(again))
                # A small call may round differently. A mismatch only sets off the full check.
                allowed = 1e-4 * np.ptp(before, axis=0) + 1e-6 * np.abs(before)
                return before.shape == after.shape and not (abs(after - before) > allowed).any()
        except (Exception, SystemExit):
            return False

    def _shows_dependence(
        self, stage: Stage, scenarios: NDArray[Any] | None, chosen: Chosen, values: Floats | None
    ) -> bool:
        """Repeat a call with new numbers for half of its draws, and see whether the others move."""
        normals = chosen.coordinates()
        changed = self._rng.random(normals.shape[1:]) < 0.5
        altered = np.where(changed, self._rng.standard_normal(normals.shape), normals)
        # A false alarm would end a sound run, so a second, stricter comparison must confirm it.
        for flatten_all in (False, True):
            seed = self._rng.integers(2**62)
            trials = Trials(stage.name, stage.function, stage.placement, int(seed))
            try:
                if values is not None:
                    if not _others_moved(values, trials.run(scenarios, altered).values, changed):
                        return False
                    values = None
                base = trials.run(scenarios, normals)
                first, second = trials.pair(scenarios, normals, base, altered, flatten_all)
            except Fault:
                return False  # These numbers are no part of the estimate.
            if first.next_bits != second.next_bits:
                return False  # The other randomness could not be held fixed.
            if not _others_moved(first.values, second.values, changed):
                return False
        return True


def _others_moved(before: Floats, after: Floats, changed: NDArray[np.bool_]) -> bool:
    if before.shape != after.shape or not ((before != after) & ~changed[:, :, None]).any():
        return False
    return bool(moved(before, after, changed)[~changed].any())
