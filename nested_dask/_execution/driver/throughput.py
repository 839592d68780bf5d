"""How fast the work is going."""

from collections import deque
from collections.abc import Sequence

from nested_dask._execution.runners.base import Outcome
from nested_dask._waits import working_clock

_SPACING = 0.25  # Least seconds between the marks that rates are taken from.
_MARKS = 40  # More steady the rate, and remember a slow start for longer.
_FEWEST_MARKS = 5  # For a rate to forecast by: a second or more, and four tasks or more.
# Blocks are called coarse beyond these threads, seconds and share of the work. Lower values give
# the advice to runs that would gain less from it.
_MANY_THREADS, _LONG_BLOCK, _COARSE_SHARE = 32, 5.0, 0.05


class Throughput:
    """Rates over the recent past, so that small first blocks and queueing are soon forgotten."""

    def __init__(self, models: int = 1) -> None:
        self._models = models
        self.slowest_block = 0.0
        self._now = (working_clock(), 0, 0.0)  # The clock, draws so far, and their thread time.
        self._marks = deque([self._now], maxlen=_MARKS)
        self._since = self._now[0]
        self._threads = 0  # When the marks were last begun.

    def add(self, outcomes: Sequence[Outcome], threads: int) -> None:
        _, draws, seconds = self._now
        for outcome in outcomes:
            draws += self._models * sum(piece.moments.draws for piece in outcome.pieces)
            seconds += outcome.seconds
            if self._threads:
                blocks = outcome.task.stop - outcome.task.start
                self.slowest_block = max(self.slowest_block, outcome.seconds / blocks)
        self._now = (now := working_clock(), draws, seconds)
        # The first outcome waited for workers, and a cluster of another size has another rate.
        if not self._threads / 2 <= (threads := max(threads, 1)) <= 2 * self._threads:
            self._marks.clear()
            self._since, self._threads = now, threads
        if not self._marks or now - self._marks[-1][0] >= _SPACING:
            self._marks.append(self._now)
        while len(self._marks) > _FEWEST_MARKS and self._marks[1][0] < (self._since + now) / 2:
            self._marks.popleft()

    @property
    def is_rough(self) -> bool:
        return len(self._marks) < _FEWEST_MARKS

    def blocks_are_coarse(self, threads: int) -> bool:
        """Return whether a wait for one block is a fair part of each thread's work so far."""
        is_large = threads >= _MANY_THREADS and self.slowest_block > _LONG_BLOCK
        return is_large and self.slowest_block * threads > _COARSE_SHARE * self._now[2]

    @property
    def draws_per_second(self) -> float:
        clock, draws, _ = self._marks[0]
        return (self._now[1] - draws) / max(working_clock() - clock, 1e-9)

    @property
    def seconds_per_draw(self) -> float:
        """Thread time, or zero while there is nothing to go by."""
        _, draws, seconds = self._marks[0]
        return (self._now[2] - seconds) / max(self._now[1] - draws, 1)
