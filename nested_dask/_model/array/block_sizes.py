"""Block sizes for a `Model`, from the Python loops in its ``inner``.

A loop over time steps, on whole arrays, pays Python's overhead at every step of every call: as much
as about 2,000 draws take. Such a model needs large blocks from the start. Any loop also shows that
a draw is dear, so that blocks can stop growing sooner, and be shared among more workers. A clock
would show more, but blocks are part of a seed's meaning. So the loops' turns are counted.
"""

import math
import sys
from collections import Counter
from dataclasses import replace
from types import FrameType
from typing import Any

import numpy as np

from nested_dask._model.base import BlockSchedule, Fault, NestedModel

# From what the slowest models need, to enough that a block's overhead is small for the quickest.
USUAL = BlockSchedule(16, 2**19, 32)
# Python's overhead is then a fifth of a call. Adaptive counts make about eight calls a block.
LARGE_CALLS = replace(USUAL, first=2**13, first_staged=2**16)
# With fewer turns, a call's overhead is less than that of the block around it.
_LEAST_TURNS = 8
# Draws times turns that take 20 ms or more, on whole arrays and one draw at a time. A block's own
# overhead is then about 2%.
_ARRAY_TURNS, _SCALAR_TURNS = 2**21, 2**17
_SMALL_CALL, _LARGER_CALL = (1, 2), (3, 6)  # Scenarios, and draws for each.
# Their loops change with their versions and caches, and are not the model's steps.
_LIBRARIES = sys.stdlib_module_names | {"nested_dask", "numpy", "scipy", "pandas", "numba"}


def block_schedule_for(model: NestedModel) -> BlockSchedule:
    try:
        turns = _steady_turns(model, *_SMALL_CALL)
        larger = _steady_turns(model, *_LARGER_CALL) if turns >= _LEAST_TURNS else 0
    except Fault:  # The run itself reports a fault, if it meets it.
        return USUAL
    if not larger:
        return USUAL
    # A loop over the scenarios, or over the draws, is at least three times as long in that call.
    if larger < 2 * turns:
        return _up_to(LARGE_CALLS, _ARRAY_TURNS / turns)
    return _up_to(USUAL, _SCALAR_TURNS * math.prod(_LARGER_CALL) / larger)


def _up_to(schedule: BlockSchedule, draws: float) -> BlockSchedule:
    largest = 1 << int(math.log2(min(max(draws, schedule.first), schedule.largest)))
    return replace(schedule, largest=largest)


def _steady_turns(model: NestedModel, scenarios: int, size: int) -> int:
    """Return the turns of a call, or 0 if they differ on the same numbers, as a wait's do."""
    # A first call may do things only once, such as filling a table, and so does not count.
    counts = (_most_turns(model, scenarios, size) for _ in range(3))
    _, turns = next(counts), next(counts)
    return turns if turns < _LEAST_TURNS or turns == next(counts) else 0


def _most_turns(model: NestedModel, count: int, size: int) -> int:
    """Return the most times that one call runs any line of the model's own code."""
    draws = model._draws(np.random.SeedSequence(0x7374657073))
    scenarios = draws.scenarios(count)
    visits: Counter[tuple[int, int]] = Counter()

    def note(frame: FrameType, event: str, _: object) -> Any:
        if event == "line":
            visits[id(frame.f_code), frame.f_lasti] += 1
        return note

    def enter(frame: FrameType, event: str, _: object) -> Any:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        return None if package in _LIBRARIES else note

    before = sys.gettrace()
    sys.settrace(enter)
    try:
        draws.means(scenarios, 1, size)
    finally:
        sys.settrace(before)
    return max(visits.values(), default=0)
