"""Tasks as Dask futures."""

import asyncio
import itertools
import pickle
import queue
import uuid
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from nested_dask._errors import ClusterError, InputError, ModelError
from nested_dask._execution.platforms.cluster import Cluster, SchedulerLost
from nested_dask._execution.runners.base import Capacity, Demand, Outcome, Task, drain
from nested_dask._execution.runners.connection import Connection
from nested_dask._execution.shipping.packed_problem import PackedProblem
from nested_dask._execution.shipping.task import errand
from nested_dask._execution.shipping.versions import library_versions
from nested_dask._model.problem import Problem

if TYPE_CHECKING:
    from distributed import Client

    from nested_dask._execution.runners.crashes import Trail

_ERRORS = {"ModelError": ModelError, "InputError": InputError}


@dataclass(frozen=True, eq=False)
class _Flight:
    task: Task
    future: Any
    trail: "Trail | None"


class DaskRunner:
    """Runs tasks on a cluster, which it closes, and retries those that lose their worker."""

    def __init__(self, problem: Problem, parcel: PackedProblem, cluster: Cluster) -> None:
        self._problem, self._cluster = problem, cluster
        # Dask answers a repeated key with the old result, so no two runs may share one.
        self._run = f"nested-dask-{uuid.uuid4().hex}"
        self._serial = itertools.count()
        self._errand = errand(self._run, library_versions())
        self._flights: set[_Flight] = set()
        self._landed: queue.SimpleQueue[tuple[_Flight, Any]] = queue.SimpleQueue()
        self._shared: object = None
        self._has_succeeded, self._verifies = False, True
        self._connection = Connection(cluster, self._run, parcel)

    def capacity(self) -> Capacity:
        return self._connection.capacity

    def expect(self, demand: Demand) -> None:
        self._connection.demand = demand

    def submit(self, tasks: list[Task]) -> None:
        if self._shared is None:
            from nested_dask._execution.shipping.worker_side import OPENED, Opened

            # Workers that are threads of this process use the problem itself.
            self._shared = OPENED[self._run] = Opened(self._problem)
        # First come, first served. At a lower priority, work that was ahead and has since come
        # to be needed would starve, and hold back the total of its stream for a whole round.
        self._launch(tasks)

    def collect(self, timeout: float) -> list[Outcome]:
        if self._connection.error is not None:
            raise self._connection.error
        if self._flights and self._cluster.has_given_up():
            raise self._post_mortem()
        outcomes = []
        for flight, reply in drain(self._landed, timeout):
            if flight in self._flights:
                self._flights.remove(flight)
                flight.future.release()
                if (outcome := self._outcome(flight, reply)) is not None:
                    outcomes.append(outcome)
        return outcomes

    def abandon(self) -> None:
        while self._flights:
            self._flights.pop().future.release()

    def close(self) -> None:
        self.abandon()
        self._connection.close()
        self._shared = None

    def _post_mortem(self) -> ModelError | ClusterError:
        """Return the error for a cluster that ran out of workers before a crash was proved."""
        for flight in self._flights:
            if flight.trail and (crash := flight.trail.verdict(self._client(), flight.task, 2)):
                return crash
        task = min(self._flights, key=lambda flight: flight.future.key[1]).task
        return ClusterError(
            f"the cluster has lost all its workers for good, with {task.stream.name} "
            f"from block {task.start} unfinished. If the model is what kills them, workers=1 will "
            f"find the block"
        )

    def _client(self) -> "Client":
        client = self._connection.client
        if client is None or client.status != "running":
            raise SchedulerLost("the connection to the scheduler was lost")
        return client

    def _launch(self, tasks: list[Task], trail: "Trail | None" = None) -> None:
        client: Any = self._client()
        futures = client.map(
            self._errand,
            [pickle.dumps((task, trail, self._verifies)) for task in tasks],
            key=[(self._run, next(self._serial)) for _ in tasks],
            # The oldest suspect goes first, so that the evidence of a crash gathers on one task.
            priority=0 if trail is None else 1 / (1 + trail.task),
            pure=False,
        )
        for task, future in zip(tasks, futures, strict=True):
            flight = _Flight(task, future, trail)
            self._flights.add(flight)
            asyncio.run_coroutine_threadsafe(self._fetch(client, flight), client.loop.asyncio_loop)

    async def _fetch(self, client: Any, flight: _Flight) -> None:
        # On the client's loop: a result whose worker has just died can be long in coming.
        try:
            reply = await client.gather(flight.future, asynchronous=True)
        except (Exception, asyncio.CancelledError) as error:
            reply = error.with_traceback(None)
        self._landed.put((flight, reply))

    def _outcome(self, flight: _Flight, reply: Any) -> Outcome | None:
        if isinstance(reply, BaseException):
            return self._after_loss(flight, reply)
        kind, content = reply
        if kind == "done":
            self._has_succeeded = True
            return Outcome(flight.task, *pickle.loads(content))
        return Outcome(flight.task, [], error=_ERRORS.get(kind, ClusterError)(content))

    def _after_loss(self, flight: _Flight, error: BaseException) -> Outcome | None:
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        from nested_dask._execution.runners.crashes import Trail

        task, trail = flight.task, flight.trail
        if isinstance(error, KilledWorker):
            # Workers first compare the model with its fingerprint. If that is what kills them,
            # they must skip it, to get as far as a block that can be named.
            self._verifies &= self._has_succeeded
            with suppress(OSError):
                if trail is not None and (crash := trail.verdict(self._client(), task)):
                    return Outcome(task, [], error=crash)
            trail = trail or Trail(self._run, next(self._serial))
        elif not isinstance(error, CancelledError | asyncio.CancelledError | OSError):
            text = f"Dask could not run a task ({type(error).__name__}: {error})"
            return Outcome(task, [], error=ClusterError(text))
        self._launch([task], trail)
        return None
