"""One block of a level's stream, from random draws to moments.

For each scenario, a rule gives *rows* of inner means: one X_K at the stream's finest level, and
one or more at each coarser level. With f a column, the features whose moments are kept are

    f(X_K),   and for each level l:   mean of f over the rows of l  -  mean of f over those of l - 1
"""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._errors import ModelError
from nested_dask._model.base import Draws, Fault
from nested_dask._model.faults import model_error
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import Grids, Tally
from nested_dask._model.quantities.tallies import JointTally
from nested_dask._sampling.stream import Rule, Stream
from nested_dask._statistics.moments import Moments
from nested_dask._types import Floats, Ints

# Scenarios are taken in batches that stay in cache. The sizes are part of a seed's meaning.
_MOST_SCENARIOS = 16384
_MOST_MEANS = 2**15


@dataclass(frozen=True)
class LevelRule(Rule):
    """Independent scenarios, whose inner means a subclass draws."""

    grids: Grids

    @abstractmethod
    def rows(self, stream: Stream) -> Ints:
        """Return the number of inner means that a scenario has at each level, finest first."""

    @abstractmethod
    def inner_means(
        self, draws: Draws, scenarios: NDArray[Any], stream: Stream
    ) -> tuple[Floats, int]:
        """Return all those rows, of shape (rows, n[, d]), and the number of inner draws taken."""

    def tally(self, problem: Problem, rows: Ints) -> Tally:
        tallies = [problem.quantities[name]._tally(grid, rows) for name, grid in self.grids]
        return tallies[0] if len(tallies) == 1 else JointTally(tallies)

    def where(self, stream: Stream) -> str:
        return f"level {stream.key[-1] + 1} (K = {stream.inner_count} inner draws)"

    def draw(self, problem: Problem, stream: Stream, seed: int, block: int) -> Moments:
        first, last = stream.scenarios_before(block), stream.scenarios_before(block + 1)
        rows = self.rows(stream)
        batch = max(min(_MOST_MEANS // int(rows[-1]), _MOST_SCENARIOS), 1)
        tally = self.tally(problem, rows)
        start, stop, scenarios, cost = first, last, None, 0
        try:
            draws = problem.model._draws(stream.seed(seed, block))
            for start in range(first, last, batch):
                stop, scenarios = min(start + batch, last), None
                scenarios = draws.scenarios(stop - start)
                x, taken = self.inner_means(draws, scenarios, stream)
                tally.add(x)
                cost += taken
        except Fault as fault:
            where = f"{stream.name}, block {block}, {_culprit(fault, start, stop, scenarios)}"
            raise model_error(fault, where) from fault.__cause__
        table = tally.table()
        if not np.isfinite(table).all():
            raise ModelError(
                f"the values at {stream.name}, block {block}, vary by more than about 1e75, "
                "so their moments overflow; measure F or f in larger units"
            )
        return Moments(last - first, cost, table)


def _culprit(fault: Fault, start: int, stop: int, scenarios: NDArray[Any] | None) -> str:
    if fault.row is None:
        return f"scenario {start}" if stop - start == 1 else f"scenarios {start} to {stop - 1}"
    if scenarios is None:
        return f"scenario {start + fault.row}"
    shown = np.array2string(np.asarray(scenarios[fault.row]), threshold=12, max_line_width=200)
    return f"scenario {start + fault.row} (y = {shown})"
