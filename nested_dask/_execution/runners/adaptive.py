"""Showing a user's scheduler the work that is left, so that a cluster under ``adapt()`` grows.

Dask's Adaptive, Dask Gateway and the Kubernetes operator all ask the scheduler's
``adaptive_target`` how many workers to have. It sees only the few tasks in flight. So while a run
lasts, the rest of its work is added to the answer.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from distributed import Client

_NOTABLE_CHANGE = 0.25  # Of the work left. Less is more exact, and fills the scheduler's log.


class AdaptiveDemand:
    def __init__(self, client: Client, run: str) -> None:
        self._client, self._run = client, run
        self._shown = 0.0

    def show(self, seconds: float) -> None:
        """Say how many seconds of one thread the run still needs. Zero withdraws the demand."""
        if not math.isclose(seconds, self._shown, rel_tol=_NOTABLE_CHANGE):
            self._shown = seconds
            with suppress(Exception):  # A cluster that does not grow can still do the work.
                self._client.run_on_scheduler(_setter(), self._run, self._client.id, seconds)


def _setter() -> Callable[..., None]:
    # Defined here, so that it travels by value: the scheduler may lack this package.
    import dask
    from dask.utils import parse_timedelta

    class Target:
        """Stands in for ``adaptive_target`` while there is any run's work to add."""

        def __init__(self, scheduler: Any) -> None:
            self.scheduler, self.own = scheduler, scheduler.adaptive_target
            self.nested_dask_work: dict[tuple[str, str], float] = {}  # By run and client.
            scheduler.adaptive_target = scheduler.handlers["adaptive_target"] = self.target

        def target(self, target_duration: Any = None) -> int:
            scheduler, workers = self.scheduler, self.scheduler.workers.values()
            own: int = self.own(target_duration=target_duration)
            seconds = self.seconds()
            if not seconds or not workers:  # The first task brings the first worker.
                return own
            duration = target_duration or dask.config.get("distributed.adaptive.target-duration")
            threads = sum(worker.nthreads for worker in workers)
            tasks = len(scheduler.queued) + sum(len(worker.processing) for worker in workers)
            # At most twice those that have a task: the work is a forecast, and may be endless.
            wanted = min(seconds / parse_timedelta(duration), 2 * min(threads, tasks))
            return max(own, math.ceil(wanted * len(workers) / threads))

        def seconds(self) -> float:
            """Forget the runs that have ended or lost their driver, and step aside if all have."""
            scheduler, work = self.scheduler, self.nested_dask_work
            for key in [key for key in work if not work[key] or key[1] not in scheduler.clients]:
                del work[key]
            if not work and scheduler.adaptive_target == self.target:
                scheduler.adaptive_target = scheduler.handlers["adaptive_target"] = self.own
            return sum(work.values())

    def set_work(run: str, client: str, seconds: float, dask_scheduler: Any) -> None:
        target: Any = getattr(dask_scheduler.adaptive_target, "__self__", None)
        if not hasattr(target, "nested_dask_work"):
            target = Target(dask_scheduler)
        target.nested_dask_work[run, client] = seconds
        target.seconds()

    return set_work
