"""Drawing a block of chosen points.

Scenario i is point i div R of replicate i mod R, so that any range of scenarios is a block. Each
replicate is its own scramble of one Sobol' sequence. Each scenario's inner draws are a fresh
scramble of one net, the same at every level, so a sub-block has the law of the next coarser level
and the sum over levels telescopes.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.base import Fault, PointDraws
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.weighted.tallies import BlockLayout, JointWeightedTally
from nested_dask._sampling.blocks import Block, LevelRule, draw_block
from nested_dask._sampling.stream import Key, Rule, Stream
from nested_dask._sampling.tuned.points import Points
from nested_dask._simd.random.sobol import sobol_normals
from nested_dask._statistics.replicates import ReplicatedMoments
from nested_dask._types import Floats, Ints

# Their scatter gives the variance to 25%. Twice as many would give it to 18%, but each would be
# half as long, and so up to eight times as noisy.
REPLICATES = 32
# One scenario in this many has its inner mean drawn twice, among a stream's first scenarios. The
# halves of a net can agree and both be wrong, and only a second scramble shows that.
REPEAT_EVERY, _REPEAT_UNTIL = 16, 4096
_MOST_NORMALS = 2**18  # Of a batch of scenarios, to stay in cache.


@dataclass(frozen=True)
class TunedRule(Rule, kind="chosen points"):
    """``levels`` on chosen ``points``. ``spread`` is the unit of each watched entry's noise.

    ``shape`` is that of X, where that is not what is watched.
    """

    levels: LevelRule
    points: Points
    spread: Floats
    shape: tuple[int, ...] | None = None

    def draw(self, problem: Problem, stream: Stream, seed: int, block: int) -> ReplicatedMoments:
        return draw_block(_TunedBlock(self, problem, stream, seed, block), stream, block)

    def where(self, stream: Stream) -> str:
        shifted = ", shifted into the tail (a new run with importance=False stays out of it)"
        return self.levels.where(stream) + shifted * bool(self.points.shifts)


class ChosenDraws:
    """A model's draws on chosen points. ``weights`` are those of the last scenarios."""

    def __init__(
        self, problem: Problem, points: Points, stream: Stream, seed: int, block: int
    ) -> None:
        self._seed, self._block = (seed, stream.key), block
        self.model: PointDraws = problem.model._point_draws(self._child_seed(0), points.coordinates)
        self.weights = np.empty(0)
        self._points, self._next = points, stream.scenarios_before(block)

    def _child_seed(self, child: int) -> np.random.SeedSequence:
        """As the block's seed would spawn it. Each takes as long to make as thousands of draws."""
        seed, key = self._seed
        return np.random.SeedSequence(seed, spawn_key=(*key, self._block, child))

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self._child_seed(1))

    def scenarios(self, count: int) -> NDArray[Any]:
        points, start = self._points, self._next
        self._next += count
        if not points.chooses_scenarios:
            self.weights = np.ones(count)
            return self.model.scenarios(count)
        if points.sobol_outer:
            first, skipped = divmod(start, REPLICATES)
            keys = _replicate_keys(*self._seed, points.dimensions)
            normals = sobol_normals(keys, first, -(-(skipped + count) // REPLICATES))
            chosen = normals.T.reshape(-1, points.dimensions)[skipped : skipped + count]
        else:
            chosen = self.rng.standard_normal((count, points.dimensions))
        normals, self.weights = points.scenario_normals(chosen)
        return self.model.scenarios_at(normals)

    def means(self, scenarios: NDArray[Any], groups: int, size: int) -> Floats:
        if self._points.sobol_inner:
            return self.model.net_means(scenarios, groups, size, self._points.inner_reflection)
        return self.model.means(scenarios, groups, size)


@lru_cache(maxsize=64)
def _replicate_keys(seed: int, key: Key, dimensions: int) -> NDArray[np.uint64]:
    # A block's seed has one number after the key, and its children have 0 or 1 after that.
    sequence = np.random.SeedSequence(seed, spawn_key=(*key, 0, 2))
    return np.random.SFC64(sequence).random_raw((dimensions, REPLICATES))


class _TunedBlock(Block[ReplicatedMoments]):
    def __init__(
        self, rule: TunedRule, problem: Problem, stream: Stream, seed: int, block: int
    ) -> None:
        self._rule, self._problem, self._stream = rule, problem, stream
        self._seed, self._block = seed, block
        self._rows = rule.levels.rows(stream)
        self._departures, self._gaps = np.zeros((2, len(self._rows)))
        self._repeats = np.zeros(3)
        self._first = self._next = stream.scenarios_before(block)
        most = _MOST_NORMALS // max(rule.points.dimensions, 1)
        self.batch = max(min(rule.levels.batch(stream), most), 1)

    def open(self) -> ChosenDraws:
        rule, points = self._rule, self._rule.points
        shape = rule.spread.shape if rule.shape is None else rule.shape
        layout = BlockLayout(
            sizes=self._rows,
            typical=np.reshape(points.typical, shape) if points.shifts else None,
            replicates=REPLICATES if points.sobol_outer else 0,
            first=self._first,
        )
        quantities = self._problem.quantities
        tallies = [
            quantities[name]._weighted_tally(grid, layout) for name, grid in rule.levels.grids
        ]
        self._tally = tallies[0] if len(tallies) == 1 else JointWeightedTally(tallies)
        self._draws = ChosenDraws(self._problem, points, self._stream, self._seed, self._block)
        return self._draws

    def add(self, scenarios: NDArray[Any]) -> int:
        count, repeated = len(scenarios), self._repeated(len(scenarios))
        # The repeats share the others' call, since a model pays its overhead for each.
        rows = np.concatenate([np.arange(count), repeated])
        try:
            x, cost = self._rule.levels.inner_means_of(
                self._problem,
                self._draws,
                scenarios[rows] if len(repeated) else scenarios,
                self._stream,
            )
        except Fault as fault:
            fault.row = None if fault.row is None else int(rows[fault.row])
            raise
        self._tally.add(np.ascontiguousarray(x[:, :count]), self._draws.weights)
        if self._rule.points.sobol_inner:
            watched = self._problem._views.watched(x)
            self._measure_noise(watched[:, :count], watched[:1, count:], repeated)
        self._next += count
        return cost

    def _repeated(self, count: int) -> Ints:
        """Return which of the next ``count`` scenarios have their inner mean drawn twice."""
        stop = min(count, _REPEAT_UNTIL - self._next) if self._rule.points.sobol_inner else 0
        return np.arange((-self._next - 1) % REPEAT_EVERY, stop, REPEAT_EVERY)

    def _measure_noise(self, x: Floats, again: Floats, repeated: Ints) -> None:
        spread = self._rule.spread
        squares = squared_gaps(x, x[0], spread).sum(axis=1)
        firsts = self._rows.cumsum() - self._rows
        self._departures += np.add.reduceat(squares, firsts) / self._rows
        self._gaps[1:] += np.sqrt(squared_gaps(x[firsts[1:]], x[firsts[1:] + 1], spread)).sum(
            axis=1
        )
        if len(repeated):
            gaps = squared_gaps(again, x[0, repeated], spread) / 2
            self._repeats += (len(repeated), gaps.sum(), (gaps**2).sum())

    def summary(self, count: int, draws: int) -> ReplicatedMoments:
        draws += self._draws.model.check_draws
        return ReplicatedMoments(
            count, draws, *self._tally.finish(), self._departures, self._gaps, self._repeats
        )


def squared_gaps(x: Floats, origin: Floats, spread: Floats) -> Floats:
    """Return the squared distance of means (rows, n[, d]) from ``origin``, in ``spread``s."""
    squares: Floats = ((x - origin) / spread) ** 2
    return squares if squares.ndim == 2 else squares.sum(axis=2)
