"""Sampling in the driver's own thread, where debuggers and profilers see it."""

from nested_dask._execution.runners.base import Capacity, Demand, Outcome, Task, perform
from nested_dask._model.problem import Problem

ONE_THREAD = Capacity(threads=1, slots=1, task_seconds=0.1)


class InProcessRunner:
    """Does each task when its outcome is asked for."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._tasks: list[Task] = []

    def capacity(self) -> Capacity:
        return ONE_THREAD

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
