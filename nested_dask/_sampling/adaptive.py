"""Inner counts chosen scenario by scenario: draw until the side of a threshold is plain.

A scenario's count doubles while its mean lies within some standard errors of a window. Each rung
has its own least count, number of standard errors and cap, and all three rise with the rung. A
coarser rung therefore stops no later than a finer one, and sees only its own first draws, so its
value has the same law in every stream and the sum over rungs telescopes.
"""

import json
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from nested_dask._jit import jit
from nested_dask._model.base import Draws, Fault
from nested_dask._types import Floats, Ints

_GROUPS = 4  # Each doubling is drawn in this many groups, whose scatter measures the noise.
_PRIOR_WEIGHT = 2.0  # Of the typical inner variance, in degrees of freedom.


@dataclass(frozen=True)
class Rule:
    """When to stop, for each of a stream's rungs, finest first.

    Every scenario starts with ``start`` draws. ``variance`` is that of a typical inner draw: it
    keeps a few equal draws from passing for certainty. ``rise`` and ``fall`` are how fast the
    variance of skewed noise grows as its mean moves up and down. Draws that missed its large values
    have a low scatter too, so they are judged by the variance that they would have at the window.
    """

    start: int
    least: list[int]
    scores: list[float]
    variance: float
    rise: float
    fall: float
    windows: list[tuple[float, float]]

    def to_text(self) -> str:
        return json.dumps(asdict(self))


class _Stage(NamedTuple):
    """Draw ``groups`` means of ``size`` draws, on top of ``before`` draws.

    Rung r then stops where the squared distance to the windows reaches ``limits[r]`` times the
    sum of squares plus the distance times ``unseen``, whose items are for below and for above.
    """

    before: int
    groups: int
    size: int
    limits: Floats
    unseen: tuple[float, float]


@lru_cache(maxsize=256)
def _schedule(caps: tuple[int, ...], rule_text: str) -> tuple[list[_Stage], Floats, float]:
    """Return the stages up to the highest cap, the windows, and the prior sum of squares."""
    rule = Rule(**json.loads(rule_text))
    stages, count, freedom = [], 0, _PRIOR_WEIGHT - 1
    while count < max(caps):
        before, fresh = count, count or rule.start
        groups = min(_GROUPS, fresh)
        count += fresh
        freedom += groups
        limits = np.square(rule.scores) / (count * freedom)
        limits[count < np.array(rule.least)] = np.inf
        limits[count >= np.array(caps)] = 0.0
        unseen = float(freedom * rule.rise), float(freedom * rule.fall)
        stages.append(_Stage(before, groups, fresh // groups, limits, unseen))
    return stages, np.array(rule.windows, dtype=float), _PRIOR_WEIGHT * rule.variance


@jit()
def _absorb(groups: Floats, size: int, before: int, mean: Floats, squares: Floats) -> None:
    """Add up to four group means of ``size`` draws to running means of ``before`` draws."""
    count = len(groups)
    # The first group stands in for any that are missing, and departs from itself by nothing.
    first, second = groups[0], groups[1 if count > 1 else 0]
    third, fourth = groups[2 if count > 2 else 0], groups[3 if count > 3 else 0]
    share = 1.0 / count
    for n in range(len(first)):
        a, b, c = second[n] - first[n], third[n] - first[n], fourth[n] - first[n]
        shift = (a + b + c) * share
        scatter = size * (a * a + b * b + c * c - count * shift * shift)
        if before == 0:
            mean[n], squares[n] = first[n] + shift, scatter
        else:
            gap = first[n] + shift - mean[n]
            squares[n] += scatter + 0.5 * before * gap * gap
            mean[n] += 0.5 * gap


@jit()
def _rungs_going_on(
    unsettled: Ints,
    state: Floats,
    limits: Floats,
    windows: Floats,
    prior: float,
    unseen: tuple[float, float],
) -> Ints:
    """Count each scenario's rungs that do not stop now. They are the finest of the unsettled."""
    mean, squares = state[0], state[1]
    way = np.full(len(unsettled), np.inf)
    for window in range(len(windows)):
        low, high = windows[window, 0], windows[window, 1]
        for n in range(len(way)):
            step = min(max(low, mean[n]), high) - mean[n]
            way[n] = step if abs(step) < abs(way[n]) else way[n]
    going = np.empty_like(unsettled)
    for n in range(len(going)):
        going[n] = unsettled[n]
    for rung in range(len(limits)):
        limit = limits[rung]
        if limit < np.inf:
            for n in range(len(going)):
                scatter = squares[n] + prior + max(unseen[0] * way[n], -unseen[1] * way[n])
                doubtful = way[n] * way[n] < limit * scatter
                going[n] = min(going[n], going[n] if doubtful else rung)
    return going


@jit()
def _settle(
    out: Floats,
    places: Ints,
    state: Floats,
    width: int,
    limits: Floats,
    windows: Floats,
    prior: float,
    unseen: tuple[float, float],
) -> int:
    """Record the means, move the scenarios that go on to the front, and count them."""
    active, unsettled, mean, squares = places[0], places[1], state[0], state[1]
    going = _rungs_going_on(unsettled[:width], state, limits, windows, prior, unseen)
    # Unsigned indices spare Numba's test for negative ones.
    chosen, kept = np.empty(width, np.uint64), np.uint64(0)
    for n in range(width):
        # Only the coarsest unsettled rung is written. If it goes on, a later stage overwrites it.
        out[np.uint64(unsettled[n] - 1), np.uint64(active[n])] = mean[n]
        chosen[kept] = n
        kept += np.uint64(going[n] > 0)
    for n in range(int(kept)):
        old = chosen[n]
        active[n], unsettled[n] = active[old], going[old]
        mean[n], squares[n] = mean[old], squares[old]
    return int(kept)


@jit()
def _fill_gaps(out: Floats) -> None:
    """A rung that was never written stopped together with the next coarser one."""
    for rung in range(len(out) - 2, -1, -1):
        own, coarser = out[rung], out[rung + 1]
        for n in range(len(own)):
            value, other = own[n], coarser[n]
            own[n] = other if np.isnan(value) else value


def adaptive_means(
    draws: Draws, scenarios: NDArray[Any], caps: tuple[int, ...], rule_text: str
) -> tuple[Floats, int]:
    """Return each rung's inner mean, of shape (rungs, n), and the number of inner draws taken."""
    stages, windows, prior = _schedule(caps, rule_text)
    width, cost = len(scenarios), 0
    out = np.full((len(caps), width), np.nan)
    # For each scenario that goes on: its row, its unsettled rungs, its mean and sum of squares.
    places, state = np.empty((2, width), np.int64), np.empty((2, width))
    places[0], places[1] = np.arange(width), len(caps)
    active, mean, squares = places[0], state[0], state[1]
    for before, groups, size, limits, unseen in stages:
        going = scenarios if width == len(scenarios) else scenarios.take(active[:width], axis=0)
        try:
            means = draws.means(going, groups, size).reshape(groups, -1)
        except Fault as fault:
            if fault.row is not None:
                fault.row = int(active[fault.row])
            raise
        cost += groups * size * width
        _absorb(means, size, before, mean, squares)
        if limits[-1] < np.inf:
            width = _settle(out, places, state, width, limits, windows, prior, unseen)
        if not width:
            break
    _fill_gaps(out)
    return out, cost
