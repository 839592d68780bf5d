"""Whether ``inner`` steps through time, or through a portfolio, in a Python loop over whole arrays.

Such a function pays Python's overhead at every step of every call: as much, whatever the number of
steps, as about 2,000 draws take. So it needs large blocks from the start, where a model that is
slow for each draw needs small ones. A clock would tell the two apart, but blocks are part of a
seed's meaning. So the loop's turns are counted.
"""

import sys
from collections import Counter
from types import FrameType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.base import Draws, Fault, NestedModel

# With fewer turns, a call's overhead is less than that of the block around it.
_LEAST_TURNS = 8
# Their loops change with their versions and caches, and are not the model's steps.
_LIBRARIES = sys.stdlib_module_names | {"nested_dask", "numpy", "scipy", "pandas", "numba"}


def is_stepwise(model: NestedModel) -> bool:
    """Say whether ``inner`` has a long loop that does not grow with the size of its call."""
    draws = model._draws(np.random.SeedSequence(0x7374657073))
    try:
        scenarios = draws.scenarios(3)
        turns = _most_turns(draws, scenarios[:1], 2)
        # A loop over the scenarios, or over the draws, is three times as long in the larger call.
        return turns >= _LEAST_TURNS and _most_turns(draws, scenarios, 6) < 2 * turns
    except Fault:  # The run itself reports a fault, if it meets it.
        return False


def _most_turns(draws: Draws, scenarios: NDArray[Any], size: int) -> int:
    """Return the most times that one call runs any line of the model's own code."""
    visits: Counter[tuple[int, int]] = Counter()

    def count(frame: FrameType, event: str, _: object) -> Any:
        if event == "line":
            visits[id(frame.f_code), frame.f_lasti] += 1
        return count

    def enter(frame: FrameType, event: str, _: object) -> Any:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        return None if package in _LIBRARIES else count

    draws.means(scenarios, 1, size)  # What the model does only once must not count.
    before = sys.gettrace()
    sys.settrace(enter)
    try:
        draws.means(scenarios, 1, size)
    finally:
        sys.settrace(before)
    return max(visits.values(), default=0)
