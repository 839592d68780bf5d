"""A driver that is a batch job, and submits its own worker jobs.

A driver's first act is to queue its successor, to start when its own job has ended in any way.
So a run outlasts a failed node or a SIGKILL just as it does a walltime.
"""

import os
import sys
import time
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import ClassVar, cast

import psutil

from nested_dask._errors import ClusterError, InputError
from nested_dask._execution.platforms import platform_class
from nested_dask._execution.platforms.batch.job_scripts import JobScripts, margin_of
from nested_dask._execution.platforms.batch.queue import JOB_ID, Queue, number_of
from nested_dask._execution.platforms.batch.worker_jobs import cancel_recorded
from nested_dask._execution.platforms.cluster import Cluster
from nested_dask._execution.platforms.platform import PendingDriver, Platform
from nested_dask._execution.platforms.private import write_private
from nested_dask._execution.platforms.scaling import Scaler
from nested_dask._schema import FLAG, TEXT, TEXTS, Schema, Value, count, list_of, matching

WORD = matching(r"[\w.,:@=+/-]+", 'a name with no spaces or quotes, such as "batch"')
_SCRIPT = list_of(matching(r"[^\x00]*", ""), 'a list of commands, such as ["module load python"]')
_OURS = ("max_workers", "min_workers", "driver")


def batch_keys(own: dict[str, Value]) -> Schema:
    """Return the keys of a cluster table, given those that are special to one batch system."""
    job = {
        "queue": WORD,
        "account": WORD,
        "cores": count(1),
        "memory": matching(r"(?i)\d+(\.\d+)? ?[kmgt]i?b?", 'a size, such as "16GB"'),
        "python": TEXT,
        "job_script_prologue": _SCRIPT,
        "job_extra_directives": TEXTS,
        "job_directives_skip": TEXTS,
        **own,
    }
    return {
        "max_workers": count(1).required(),
        "min_workers": count(1),
        **job,
        "processes": count(1),
        "interface": WORD,
        "local_directory": TEXT,
        "death_timeout": count(1),
        "nanny": FLAG,
        "worker_extra_args": TEXTS,
        "shebang": matching(r"#![^\x00-\x1f]+", 'a first line for Bash, such as "#!/bin/bash -l"'),
        "config_name": WORD,
        "scheduler_options": {
            "host": WORD,
            "interface": WORD,
            "port": count(0),
            "contact_address": WORD,
            "worker_ttl": TEXT,
        },
        "driver": job,
    }


@dataclass(frozen=True)
class PendingJobs(PendingDriver):
    """The ids of a driver's job and its successor's, and the run's name and private folder."""

    jobs: tuple[str, ...]
    name: str
    work: str
    trusted_seconds = 10.0  # Longer spares the batch system, but shows a lost job later.

    def is_coming(self) -> bool | None:
        live = self._live()
        return None if live is None else bool(live)

    def withdraw(self) -> None:
        self.cancel()
        cancel_recorded(self._queue, Path(self.work))

    def cancel(self) -> None:
        with suppress(ClusterError):
            if live := self._live():
                self._queue.cancel(live)

    @property
    def _queue(self) -> Queue:
        return cast(type[BatchPlatform], platform_class(self.kind)).queue

    def _live(self) -> set[str] | None:
        # A machine that lacks the run's folder may well belong to another cluster.
        if os.path.isdir(self.work):
            with suppress(ClusterError):
                return self._queue.live(list(filter(JOB_ID.fullmatch, self.jobs)), self.name)
        return None


class BatchPlatform(Platform):
    queue: ClassVar[Queue]
    pending_class = PendingJobs
    restarts_scheduler = True  # Each driver has its own.
    _successor: str | None = None

    @cached_property
    def _scripts(self) -> JobScripts:
        launch, settings = self.launch, self.settings
        options = {key: value for key, value in settings.items() if key not in _OURS}
        driver = settings.get("driver", {})
        scripts = JobScripts(self.queue, launch.name, launch.folder, launch.work, options, driver)
        if settings["max_workers"] < scripts.processes:
            raise InputError(
                f"cluster.max_workers is {settings['max_workers']}, and one job has "
                f"{scripts.processes} workers; raise it, or lower cluster.cores"
            )
        return scripts

    def cluster(self) -> Cluster:
        from nested_dask._execution.platforms.batch.cluster import Batch

        scaler = Scaler(
            least=self.settings.get("min_workers", 1),
            most=self.settings["max_workers"],
            workers=self._scripts.processes,
            threads=self._scripts.cores,
        )
        return Batch(self._scripts, scaler, keep_waiting=self._successor is not None)

    def preview(self) -> str:
        return "\n".join(f"# ==> {name} <==\n{text}" for name, text in self._texts().items())

    def prepare(self) -> None:
        for name, text in self._texts().items():
            write_private(self.launch.work / name, text)
            self.queue.try_out(self.launch.work / name)
        self.launch.write_copy()

    def start(self) -> tuple[PendingDriver, str]:
        job = self.queue.submit(self.launch.work / "driver.sh")
        words = f"{self.queue.title} job {job}, with its logs in {self.launch.work}"
        return self._pending(job), words

    def seconds_left(self) -> float | None:
        walltime = self._scripts.driver_seconds
        if walltime is None or self._own_id is None:
            return None
        # The script became this process, so its age includes the prologue.
        return walltime - margin_of(walltime) - (time.time() - psutil.Process().create_time())

    def arrange_successor(self, announced: PendingDriver | None) -> PendingDriver | None:
        own, script = self._own_id, self.launch.work / "driver.sh"
        if own is None or not script.exists():
            return None
        if isinstance(announced, PendingJobs):
            jobs = announced.jobs
            if len(jobs) == 2 and number_of(jobs[0]) == number_of(own):
                replace(announced, jobs=jobs[1:]).cancel()  # The batch system restarted this job.
            # Only the id that was given on submission says which of several clusters this is.
            own = next((job for job in jobs if number_of(job) == own), own)
        for pause in (0, 2, 10):  # Longer would outwait more refusals, and delay the run.
            time.sleep(pause)
            try:
                self._successor = self.queue.submit(script, after=own)
                return self._pending(own, self._successor)
            except ClusterError as error:
                print(f"cannot queue the driver that is to follow: {error}", file=sys.stderr)
        return None

    def has_successor(self) -> bool:
        if self._successor is None:
            return False
        with suppress(ClusterError):
            return bool(self.queue.live([self._successor]))
        return True

    def dismiss_successor(self) -> None:
        if self._successor is not None:
            with suppress(ClusterError):  # It would find that the run has ended, and leave.
                self.queue.cancel([self._successor])

    def release(self) -> None:
        cancel_recorded(self.queue, self.launch.work)

    @property
    def _own_id(self) -> str | None:
        return next(filter(None, map(os.environ.get, self.queue.id_variables)), None)

    def _texts(self) -> dict[str, str]:
        scripts = self._scripts
        return {"driver.sh": scripts.driver(self.launch.arguments), "worker.sh": scripts.worker()}

    def _pending(self, *jobs: str) -> PendingJobs:
        return PendingJobs(self.kind, jobs, self.launch.name, str(self.launch.work))
