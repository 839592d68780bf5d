"""How many workers the remaining work deserves."""

import math
from collections import deque

from nested_dask._execution.platforms.cluster import Demand

_SECONDS_A_THREAD = 20.0  # Of work. With less, a worker would spend most of its life starting.
_MEMORY_SECONDS = 60.0  # Of a peak in demand. Longer holds idle workers; shorter queues again.


class Scaler:
    """Counts *units*: jobs or pods, each of ``workers`` workers with ``threads`` threads in all.

    It grows at once and shrinks late, since the projection dips between rounds of calibration,
    and a unit that is given up has to queue again.
    """

    def __init__(self, *, least: int, most: int, workers: int, threads: int) -> None:
        self._workers, self._threads = workers, threads
        self._most = most // workers
        self._least = min(math.ceil(least / workers), self._most)
        self._peaks: deque[tuple[float, int]] = deque()  # Times and counts; the counts fall.

    def units(self, demand: Demand, now: float) -> int:
        if demand.workers is not None:
            return min(math.ceil(demand.workers / self._workers), self._most)
        deserved = demand.seconds / (_SECONDS_A_THREAD * self._threads)
        units = max(math.ceil(min(deserved, self._most)), self._least)
        while self._peaks and self._peaks[-1][1] <= units:
            self._peaks.pop()
        self._peaks.append((now, units))
        while now - self._peaks[0][0] > _MEMORY_SECONDS:
            self._peaks.popleft()
        return self._peaks[0][1]
