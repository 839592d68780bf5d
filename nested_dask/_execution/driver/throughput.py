"""How fast the work is going."""

import time
from collections import deque
from collections.abc import Sequence

from nested_dask._execution.runners.base import Outcome

_SPACING = 0.25  # Least seconds between the marks that rates are taken from.
_MARKS = 40  # More steady the rate, and remember a slow start for longer.
# Blocks are called coarse beyond these threads, seconds and share of the work. Lower values give
# the advice to runs that would gain less from it.
_MANY_THREADS, _LONG_BLOCK, _COARSE_SHARE = 32, 5.0, 0.05


class Throughput:
    """Rates over the recent past, so that compiling and queueing are soon forgotten."""

    def __init__(self) -> None:
        self.slowest_block = 0.0
        self._now = (time.monotonic(), 0, 0.0)  # The clock, draws so far, and their thread time.
        self._marks = deque([self._now], maxlen=_MARKS)
        self._is_warm = False

    def add(self, outcomes: Sequence[Outcome]) -> None:
        _, draws, seconds = self._now
        for outcome in outcomes:
            draws += sum(piece.moments.draws for piece in outcome.pieces)
            seconds += outcome.seconds
            if self._is_warm:
                blocks = outcome.task.stop - outcome.task.start
                self.slowest_block = max(self.slowest_block, outcome.seconds / blocks)
        self._now = (time.monotonic(), draws, seconds)
        if not self._is_warm:  # The first outcome waited for workers and for the compiler.
            self._marks.clear()
            self._is_warm = True
        if not self._marks or self._now[0] - self._marks[-1][0] >= _SPACING:
            self._marks.append(self._now)

    def blocks_are_coarse(self, threads: int) -> bool:
        """Return whether a wait for one block is a fair part of each thread's work so far."""
        is_large = threads >= _MANY_THREADS and self.slowest_block > _LONG_BLOCK
        return is_large and self.slowest_block * threads > _COARSE_SHARE * self._now[2]

    @property
    def draws_per_second(self) -> float:
        clock, draws, _ = self._marks[0]
        return (self._now[1] - draws) / max(time.monotonic() - clock, 1e-9)

    @property
    def seconds_per_draw(self) -> float:
        """Thread time, or zero while there is nothing to go by."""
        _, draws, seconds = self._marks[0]
        return (self._now[2] - seconds) / max(self._now[1] - draws, 1)
