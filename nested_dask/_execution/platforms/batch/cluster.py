"""A scheduler in the driver's process, with workers that are batch jobs."""

import logging
import threading
import time
from contextlib import ExitStack, suppress
from typing import Any

import dask
from distributed import Client, Scheduler, SchedulerPlugin, SpecCluster

from nested_dask._errors import ClusterError
from nested_dask._execution.platforms import tls
from nested_dask._execution.platforms.batch.address import reachable_host
from nested_dask._execution.platforms.batch.job_scripts import ADDRESS_FILE, JobScripts
from nested_dask._execution.platforms.batch.worker_jobs import WorkerJobs
from nested_dask._execution.platforms.cluster import Cluster, Demand
from nested_dask._execution.platforms.private import write_private
from nested_dask._execution.platforms.scaling import Scaler
from nested_dask._types import Json

_SETTINGS: Json = {
    "distributed.scheduler.allowed-failures": 0,  # The driver retries, and looks for the cause.
    "distributed.scheduler.idle-timeout": None,  # Jobs may queue for days.
    "distributed.scheduler.no-workers-timeout": None,
    "distributed.scheduler.http.routes": [],
}


class _Arrivals(SchedulerPlugin):
    def __init__(self, jobs: WorkerJobs) -> None:
        self._jobs = jobs

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self._jobs.note_arrival(worker, str(scheduler.workers[worker].name))

    def remove_worker(self, scheduler: Scheduler, worker: str, **_: object) -> None:
        self._jobs.note_departure(worker)


class Batch(Cluster):
    """Behind throw-away TLS, whose keys reach the workers through the shared file system.

    With ``keep_waiting``, closing leaves the jobs that have not started, for the next driver.
    """

    can_scale = True

    def __init__(self, scripts: JobScripts, scaler: Scaler, *, keep_waiting: bool) -> None:
        self._scripts, self._scaler, self._keep_waiting = scripts, scaler, keep_waiting
        self._lock = threading.Lock()
        self._is_closed = False
        self._undo = ExitStack()

    def connect(self) -> Client:
        scripts, work = self._scripts, self._scripts.work
        with self._lock:
            if self._is_closed:
                raise ClusterError("the cluster is closed")
            write_private(work / "worker.sh", scripts.worker())
            self._jobs = WorkerJobs(scripts.queue, work / "worker.sh")
            self._undo.enter_context(tls.keys_in(work))
            client = self._start_scheduler()
            self._jobs.take_over()
            self._undo.callback(self._jobs.close, keep_waiting=self._keep_waiting)
            return client

    def steer(self, demand: Demand) -> None:
        with self._lock:
            if not self._is_closed:
                self._jobs.keep(self._scaler.units(demand, time.monotonic()))

    def queued_workers(self, connected: int) -> int:
        return max(len(self._jobs.ids) * self._scripts.processes - connected, 0)

    def close(self) -> None:
        with self._lock, suppress(OSError):
            self._is_closed = True
            self._undo.close()

    def _start_scheduler(self) -> Client:
        security = tls.security_in(self._scripts.work)
        options = self._scheduler_options() | {"protocol": "tls", "security": security}
        with dask.config.set(_SETTINGS):
            cluster: Any = SpecCluster(
                scheduler={"cls": Scheduler, "options": options},
                security=security,
                silence_logs=logging.CRITICAL,  # Workers that come and go are no news.
            )
        self._undo.callback(cluster.close, timeout=10)
        write_private(self._scripts.work / ADDRESS_FILE, cluster.scheduler_address)
        client = Client(cluster.scheduler_address, security=security, set_as_default=False)
        self._undo.callback(client.close, timeout=2)
        return client

    def _scheduler_options(self) -> Json:
        given = self._scripts.setting("scheduler_options") or {}
        options = {"port": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"} | given
        if not {"host", "interface"} & options.keys():
            # With neither, Dask would listen everywhere, and look for a route to the internet.
            interface = self._scripts.setting("interface")
            options |= {"interface": interface} if interface else {"host": reachable_host()}
        return options | {"plugins": [_Arrivals(self._jobs)]}
