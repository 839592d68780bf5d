"""Ladders: sequences of ever finer approximations of X, each with a stream that samples it.

A scenario drawn for one rung also holds the ``depth`` rungs below it, in its sub-blocks or in its
first draws. Every stream therefore serves several levels, and no pilot is wasted.
"""

import bisect
import json
import math
from dataclasses import dataclass
from typing import Any, Literal

from nested_dask._calibration.plan import Plan
from nested_dask._model.base import Growth
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import Windows
from nested_dask._sampling.adaptive import Rule
from nested_dask._sampling.pilot import Pilot
from nested_dask._sampling.stream import Coupling, Stream, block_sizes
from nested_dask._types import Json

DEEPEST_INNER_COUNT = 2**24

Frames = list[tuple[str, Json]]


@dataclass(frozen=True)
class LevelHierarchy:
    """Rung r averages ``inner_counts[r]`` draws, or at most that many if the ladder is adaptive.

    Attributes
    ----------
    key
        The start of its streams' keys.
    onset
        The inner count at which the bias is likely to begin its regular decay.
    value_gain, difference_gain
        How many of a rung's own scenarios one scenario of the next finer rung is worth. Fixed
        numbers, since weights taken from the samples would favour samples that missed rare events.
    pilot
        The rung that is sampled first.
    cost_order
        Cost grows about as this power of 1 / error^2: above 1, since the levels must deepen too.
    least_rise
        The least factor by which a scenario's draws grow from one fine rung to the next.
    shape
        Which prior for the bias suits its columns.
    """

    key: tuple[int, int]
    coupling: Coupling
    inner_counts: tuple[int, ...]
    frame: str
    growth: Growth
    onset: float
    depth: int
    value_gain: float
    difference_gain: float
    pilot: int = 0
    cost_order: float = 1.03
    least_rise: float = 1.0
    shape: Literal["kinks", "indicators", "adaptive"] = "kinks"

    def stream(self, rung: int, **settings: Any) -> Stream:
        counts = self.inner_counts[max(rung - self.depth, 0) : rung + 1][::-1]
        sizes = block_sizes(self.growth, round(self.typical_draws(rung)))
        return Stream((*self.key, rung), self.coupling, counts, self.frame, *sizes, **settings)

    def rung_reaching(self, count: float) -> int:
        return _rung_reaching(self.inner_counts, count)

    def typical_draws(self, rung: int) -> float:
        """Guess a scenario's inner draws, before any are measured."""
        return self.inner_counts[rung]


@dataclass(frozen=True)
class AdaptiveLadder(LevelHierarchy):
    """Rungs that stop early where a scenario's side of the ``windows`` is plain."""

    variance: float = 0.0
    jumps: tuple[float, float] = (0.0, 0.0)
    windows: tuple[tuple[float, float], ...] = ()

    def least(self, rung: int) -> int:
        return self.inner_counts[0] << rung // 3

    def score(self, rung: int) -> float:
        # A normal law's chance of a wrong stop then falls as fast as the bias of the cap does.
        return math.sqrt(1.0 + 1.2 * rung)

    def stream(self, rung: int, **settings: Any) -> Stream:
        rungs = range(rung, max(rung - self.depth, 0) - 1, -1)
        least, scores = [self.least(r) for r in rungs], [self.score(r) for r in rungs]
        rule = Rule(self.least(0), least, scores, self.variance, *self.jumps, list(self.windows))
        return super().stream(rung, rule=rule.to_text(), **settings)

    def typical_draws(self, rung: int) -> float:
        return float(self.inner_counts[0] * 1.35**rung)


def _power_of_two_below(value: float) -> int:
    return 1 << max(math.floor(math.log2(value)), 0)


def _doublings(first: int) -> tuple[int, ...]:
    return tuple(first << rung for rung in range((DEEPEST_INNER_COUNT // first).bit_length()))


def _rung_reaching(counts: tuple[int, ...], count: float) -> int:
    return min(bisect.bisect_left(counts, count), len(counts) - 1)


def _frame_text(frames: Frames) -> str:
    return json.dumps({"quantities": frames})


def uniform_ladder(
    problem: Problem, survey: Pilot, frames: Frames, epoch: int, growth: Growth
) -> LevelHierarchy:
    counts = _doublings(_power_of_two_below(survey.noise_ratio / 4))
    return LevelHierarchy(
        key=(epoch, 0),
        coupling="antithetic",
        inner_counts=counts,
        frame=_frame_text(frames),
        growth=growth,
        onset=survey.onset,
        depth=min(quantity._depth for quantity in problem.quantities.values()),
        value_gain=1.2,
        difference_gain=1.8,
        pilot=_rung_reaching(counts, max(3 * survey.onset, 8)),
        shape="indicators" if all(q._is_bounded for q in problem.quantities.values()) else "kinks",
    )


def adaptive_ladder(
    survey: Pilot, frames: Frames, epoch: int, growth: Growth, windows: Windows
) -> LevelHierarchy:
    counts = _doublings(max(_power_of_two_below(survey.noise_ratio / 2), 2))
    return AdaptiveLadder(
        key=(epoch, 1),
        coupling="adaptive",
        inner_counts=counts,
        frame=_frame_text(frames),
        growth=growth,
        onset=survey.onset,
        depth=4,
        value_gain=1.0,
        difference_gain=1.0,
        pilot=max(_rung_reaching(counts, 8 * survey.onset), 4),
        cost_order=1.16,
        # All that lies within a window runs to the cap.
        least_rise=1.8 if any(high > low for low, high in windows) else 1.0,
        shape="adaptive",
        variance=survey.inner_variance,
        jumps=(survey.rise, survey.fall),
        windows=tuple(windows),
    )


def plan_ladder(plan: Plan, frames: Frames, epoch: int, growth: Growth) -> LevelHierarchy:
    """Return the textbook levels: each from its own scenarios alone."""
    return LevelHierarchy(
        key=(epoch, 2),
        coupling="antithetic" if plan.antithetic else "plain",
        inner_counts=plan.inner_counts,
        frame=_frame_text(frames),
        growth=growth,
        onset=plan.inner / 16,
        depth=1,
        value_gain=0.0,
        difference_gain=1.0,
    )
