"""Inner counts chosen scenario by scenario: draw until the side of a threshold is plain.

A scenario's count doubles while its mean lies within some standard errors of a window. Each rung
has its own least count, number of standard errors and cap, and all three rise with the rung. A
coarser rung therefore stops no later than a finer one, and sees only its own first draws, so its
value has the same law in every stream and the sum over rungs telescopes.
"""

import json
from dataclasses import asdict, dataclass
from functools import lru_cache
from typing import Any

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
    keeps a few equal draws from passing for certainty.
    """

    start: int
    least: list[int]
    scores: list[float]
    variance: float
    windows: list[tuple[float, float]]

    def to_text(self) -> str:
        return json.dumps(asdict(self))


@lru_cache(maxsize=256)
def _parsed(text: str) -> tuple[Rule, Ints, Floats, Floats]:
    rule = Rule(**json.loads(text))
    return rule, np.array(rule.least), np.array(rule.scores), np.array(rule.windows, dtype=float)


@jit()
def _absorb(
    groups: Floats, size: int, count: int, mean: Floats, squares: Floats, scratch: Floats
) -> None:
    """Add group means of ``size`` draws to running means of ``count`` draws."""
    width = groups.shape[1]
    first = groups[0]
    scratch[:width] = 0.0
    for group in range(1, len(groups)):
        row = groups[group]
        for n in range(width):
            scratch[n] += row[n] - first[n]
    share = 1.0 / len(groups)
    for n in range(width):
        scratch[n] = first[n] + scratch[n] * share
    for group in range(len(groups)):
        row = groups[group]
        for n in range(width):
            squares[n] += size * (row[n] - scratch[n]) ** 2
    if count == 0:
        mean[:width] = scratch[:width]
    else:
        for n in range(width):
            gap = scratch[n] - mean[n]
            squares[n] += 0.5 * count * gap * gap
            mean[n] += 0.5 * gap


@jit()
def _settle(
    out: Floats,
    active: Ints,
    unsettled: Ints,
    state: Floats,
    limits: Floats,
    windows: Floats,
    prior: float,
) -> int:
    """Record the rungs that stop now, move the scenarios that go on to the front, count them.

    Rung r stops where the squared distance to the windows reaches ``limits[r]`` times the sum of
    squares. ``unsettled`` counts each scenario's rungs that have not stopped.
    """
    mean, squares, clearance = state[0], state[1], state[2]
    width = len(active)
    clearance[:width] = np.inf
    for window in range(len(windows)):
        low, high = windows[window, 0], windows[window, 1]
        for n in range(width):
            distance = max(low - mean[n], mean[n] - high, 0.0)
            clearance[n] = min(clearance[n], distance * distance)
    if limits[-1] == np.inf:
        return width
    kept = 0
    for n in range(width):
        left, scale, place = unsettled[n], squares[n] + prior, active[n]
        now = left
        for rung in range(len(limits)):
            # Later stages overwrite the rungs that go on, which spares a branch.
            out[rung, place] = mean[n] if rung < left else out[rung, place]
            now = min(now, rung if clearance[n] >= limits[rung] * scale else now)
        active[kept], unsettled[kept], mean[kept], squares[kept] = place, now, mean[n], squares[n]
        kept += now > 0
    return kept


def adaptive_means(
    draws: Draws, scenarios: NDArray[Any], caps: tuple[int, ...], rule_text: str
) -> tuple[Floats, int]:
    """Return each rung's inner mean, of shape (rungs, n), and the number of inner draws taken."""
    rule, least, scores, windows = _parsed(rule_text)
    out = np.zeros((len(caps), len(scenarios)))
    state = np.zeros((3, len(scenarios)))
    active = np.arange(len(scenarios))
    unsettled = np.full(len(scenarios), len(caps))
    count, freedom, cost = 0, _PRIOR_WEIGHT - 1, 0
    while len(active):
        fresh = count or rule.start
        groups = min(_GROUPS, fresh)
        going = scenarios if len(active) == len(scenarios) else scenarios.take(active, axis=0)
        try:
            means = draws.means(going, groups, fresh // groups).reshape(groups, -1)
        except Fault as fault:
            if fault.row is not None:
                fault.row = int(active[fault.row])
            raise
        _absorb(means, fresh // groups, count, state[0], state[1], state[2])
        cost += fresh * len(active)
        count += fresh
        freedom += groups
        limits = np.where(count < least, np.inf, scores**2 / (count * freedom))
        limits[count >= np.array(caps)] = 0.0
        prior = _PRIOR_WEIGHT * rule.variance
        active = active[: _settle(out, active, unsettled, state, limits, windows, prior)]
    return out, cost
