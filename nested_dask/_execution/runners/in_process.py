"""Sampling in the driver's process: for a whole run, or until a cluster is of use."""

import queue
import threading
from collections.abc import Callable
from dataclasses import replace

from nested_dask._execution.platforms.cluster import Demand
from nested_dask._execution.runners.base import Capacity, Outcome, Runner, Task, drain, perform
from nested_dask._model.problem import Problem
from nested_dask._waits import working_clock

# Longer tasks would cost less to hand out, and delay progress and a stop.
_ONE_THREAD = Capacity(threads=1, slots=1, task_seconds=0.1)
_FIRST_LOOK = 0.25  # Seconds before the projection is believed. Shorter starts needless clusters.
_WORTH_A_CLUSTER = 3.0  # Seconds of work, about what a local cluster takes to be of use.


class InProcessRunner:
    """Does each task when its outcome is asked for, where debuggers and profilers see it."""

    def __init__(self, problem: Problem, notice: str = "") -> None:
        self._problem, self._capacity = problem, replace(_ONE_THREAD, notice=notice)
        self._tasks: list[Task] = []

    def capacity(self) -> Capacity:
        return self._capacity

    def submit(self, tasks: list[Task]) -> None:
        self._tasks += tasks

    def collect(self, timeout: float) -> list[Outcome]:
        return [perform(self._problem, self._tasks.pop(0))] if self._tasks else []

    def expect(self, demand: Demand) -> None:
        pass

    def abandon(self) -> None:
        self._tasks.clear()

    def close(self) -> None:
        self.abandon()


class DeferredClusterRunner:
    """Samples in one thread, and hands over to ``start()`` once that runner has workers."""

    def __init__(self, problem: Problem, start: Callable[[], Runner], *, at_once: bool) -> None:
        self._problem, self._start = problem, start
        self._cluster = start() if at_once else None
        self._has_handed_over = False
        self._began: float | None = None
        self._thread: threading.Thread | None = None
        self._done: queue.SimpleQueue[Outcome | BaseException] = queue.SimpleQueue()

    def capacity(self) -> Capacity:
        if self._cluster is not None:
            capacity = self._cluster.capacity()
            self._has_handed_over |= capacity.threads > 0
            if self._has_handed_over:
                return capacity
        return replace(_ONE_THREAD, can_scale=True)

    def submit(self, tasks: list[Task]) -> None:
        if self._cluster is not None and self._has_handed_over:
            self._cluster.submit(tasks)
        else:
            # Not in the driver's thread, where a slow block would delay the cluster, or a stop.
            self._thread = threading.Thread(target=self._sample, args=(tasks,), daemon=True)
            self._thread.start()

    def collect(self, timeout: float) -> list[Outcome]:
        outcomes = []
        if self._cluster is not None:
            outcomes = self._cluster.collect(timeout if self._has_handed_over else 0)
        for item in drain(self._done, 0 if self._has_handed_over else timeout):
            if isinstance(item, BaseException):
                raise item
            outcomes.append(item)
        return outcomes

    def expect(self, demand: Demand) -> None:
        self._began = self._began or working_clock()
        if self._cluster is None and _is_worth_a_cluster(demand, working_clock() - self._began):
            self._cluster = self._start()
        if self._cluster is not None:
            self._cluster.expect(demand)

    def abandon(self) -> None:
        if self._cluster is not None:
            self._cluster.abandon()

    def close(self) -> None:
        if self._cluster is not None:
            self._cluster.close()
        if self._thread is not None:
            self._thread.join(timeout=1)

    def _sample(self, tasks: list[Task]) -> None:
        try:
            for task in tasks:
                self._done.put(perform(self._problem, task))
        except BaseException as error:
            self._done.put(error)


def _is_worth_a_cluster(demand: Demand, elapsed: float) -> bool:
    if demand.workers is not None:
        return True
    if elapsed < _FIRST_LOOK or demand.deadline < _WORTH_A_CLUSTER:
        return False
    # A job that has outlasted its projections so far will probably go on doing so.
    return max(demand.seconds, elapsed) > _WORTH_A_CLUSTER
