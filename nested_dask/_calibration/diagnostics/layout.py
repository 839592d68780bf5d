"""Which levels a study samples, and how many scenarios each."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from nested_dask._calibration.diagnostics.default_run import LEAST_BUDGET
from nested_dask._calibration.planning.fixed_plan import LEAST_FOR_PLACING, PLACING_SHARE
from nested_dask._checks import positive_number, whole_number
from nested_dask._errors import InputError
from nested_dask._model.problem import Problem
from nested_dask._sampling.pilot import FIRST_INNER_COUNT, SCENARIOS, Pilot
from nested_dask._sampling.pilot_stream import (
    first_look,
    next_inner_count,
    pilot_stream,
    read_pilot,
)
from nested_dask._sampling.plan import Plan
from nested_dask._statistics.moments import Moments

LEAST_COST = 20_000  # Room for the fewest levels, with the least samples, in both couplings.
# By default a study takes this many of the model's largest blocks: seconds, for most models.
_DEFAULT_BLOCKS, _LEAST_DEFAULT_COST = 256, 100_000
_TYPICAL_INNER_COUNT = 16  # Over which a scenario's own cost is spread.

# More levels show the rates over a wider range, with fewer scenarios in each. A fit needs four.
_LEVELS, _FEWEST_LEVELS, _MOST_LEVELS = 7, 4, 30
_LEAST_SAMPLES, _AMPLE_SAMPLES = 64, 500  # For the finest level's variance: rough, and good.
# The noise ratio scales every fit, so it gets more scenarios here than in a run.
_PILOT_SHARE, _MOST_PILOT_SCENARIOS = 0.1, 1024
_DEFAULT_RUN_SHARE = 0.2  # More would tune its trial further, and blur the levels.

# What a plan may draw beyond its samples to place a grid: a pilot, and a share of each level.
_PILOT_COST = SCENARIOS * FIRST_INNER_COUNT


@dataclass(frozen=True)
class Scope:
    """A study's budget for each model, and its first inner count and levels if the user chose."""

    max_cost: float
    inner: int | None
    levels: int | None

    @staticmethod
    def of(problem: Problem, max_cost: object, inner: object, levels: object) -> "Scope":
        models = len(problem.model._members)
        scope = Scope(
            _default_cost(problem)
            if max_cost is None
            else positive_number("max_cost", max_cost, example="1e9") / models,
            None if inner is None else whole_number("inner", inner, least=1),
            None if levels is None else whole_number("levels", levels, least=_FEWEST_LEVELS),
        )
        if scope.max_cost < LEAST_COST:
            raise InputError(
                f"max_cost must be at least {models * LEAST_COST} inner draws for a study"
            )
        if (scope.levels or 0) > _MOST_LEVELS:
            raise InputError(f"levels must be at most {_MOST_LEVELS}; got {levels!r}")
        return scope


def _default_cost(problem: Problem) -> float:
    # The size of a block is all that tells a slow model from a fast one without a clock.
    work = _DEFAULT_BLOCKS * problem.model._block_schedule.largest
    return max(work / (1 + problem.model.outer_cost / _TYPICAL_INNER_COUNT), _LEAST_DEFAULT_COST)


def measure_noise(problem: Problem, scope: Scope, seed: int) -> tuple[Pilot, int]:
    """Return the ratio of inner noise to the spread of X, and the inner draws that it took."""
    first, budget = first_look(problem), _PILOT_SHARE * scope.max_cost
    # Each scenario is allowed 4,096 draws, in case the noise ratio is in the thousands.
    scenarios = int(np.clip(budget / 4096, SCENARIOS, _MOST_PILOT_SCENARIOS))
    inner_count, cost = FIRST_INNER_COUNT, 0
    block_schedule = problem.model._block_schedule
    while True:
        stream = pilot_stream(block_schedule, first.values, inner_count, scenarios)
        blocks = range(stream.blocks_for(scenarios))
        total = reduce(lambda a, b: a.merged(b), (stream.draw(problem, seed, b) for b in blocks))
        assert isinstance(total, Moments)
        found = read_pilot(problem, total, inner_count, first)
        cost += total.draws
        finer = next_inner_count(found, inner_count, scenarios, budget - cost)
        if finer is None:
            return found, cost
        inner_count = finer


def lay_out(problem: Problem, scope: Scope, noise_ratio: float, spent: int) -> tuple[Plan, float]:
    """Return the antithetic plan, and the draws kept for a default run: none if levels need all."""
    kept = min(_DEFAULT_RUN_SHARE * scope.max_cost, scope.max_cost - LEAST_COST)
    if kept >= LEAST_BUDGET:
        with suppress(InputError):
            smaller = replace(scope, max_cost=scope.max_cost - kept)
            return _plan(problem, smaller, noise_ratio, spent), kept
    return _plan(problem, scope, noise_ratio, spent), 0.0


def _plan(problem: Problem, scope: Scope, noise_ratio: float, spent: int) -> Plan:
    """Return the antithetic plan, which may take half of the budget that is left.

    It starts where the inner noise is as large as the spread of X. A small budget takes levels
    off the fine end, and then moves the start down.
    """
    budget = (scope.max_cost - spent) / 2
    inner = scope.inner or 1 << max(round(math.log2(noise_ratio)), 0)
    levels = scope.levels or _LEVELS
    while True:
        samples = _samples(problem, [inner << level for level in range(levels)], budget)
        if samples[-1] < _AMPLE_SAMPLES and scope.levels is None and levels > _FEWEST_LEVELS:
            levels -= 1
        elif samples[-1] >= _LEAST_SAMPLES:
            return Plan(inner=inner, samples=samples, weights="mlmc")
        elif scope.inner is None and inner > 1:
            inner //= 2
        else:
            raise InputError(
                f"{levels} levels from {inner} inner draws a scenario do not fit in max_cost, "
                f"which is {scope.max_cost:.3g}; raise it, or lower inner or levels"
            )


def _samples(problem: Problem, inner_counts: list[int], budget: float) -> list[int]:
    """Give each level the same work, which leaves their means about equally well known."""
    if problem._needs_pilot:
        budget -= _PILOT_COST + LEAST_FOR_PLACING * sum(inner_counts)
        budget /= 1 + PLACING_SHARE
    # A scenario costs some draws' worth to tally, however cheap it is to draw.
    shares = [1 / (count + problem.model.outer_cost + 4) for count in inner_counts]
    draws = sum(share * count for share, count in zip(shares, inner_counts, strict=True))
    return [int(budget * share / draws) for share in shares]
