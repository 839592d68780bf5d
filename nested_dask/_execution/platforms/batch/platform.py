"""A driver that is a batch job, and submits its own worker jobs.

A driver's first act is to queue its successor, to start when its own job has ended in any way.
So a run outlasts a failed node or a SIGKILL just as it does a walltime.
"""

import os
import sys
import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import ClassVar

import psutil

from nested_dask._errors import ClusterError, InputError
from nested_dask._execution.platforms.batch.job_scripts import JobScripts, margin_of, workers_name
from nested_dask._execution.platforms.batch.queue import JOB_ID, Queue, number_of
from nested_dask._execution.platforms.batch.worker_jobs import cancel_recorded
from nested_dask._execution.platforms.cluster import Cluster
from nested_dask._execution.platforms.platform import Platform
from nested_dask._execution.platforms.private import write_private
from nested_dask._execution.platforms.scaling import Scaler
from nested_dask._schema import FLAG, TEXT, TEXTS, Schema, Value, count, list_of, matching
from nested_dask._types import Json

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


class BatchPlatform(Platform):
    queue: ClassVar[Queue]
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

    def start(self) -> Json:
        return self._ticket(self.queue.submit(self.launch.work / "driver.sh"))

    def describe(self, ticket: Json) -> str:
        return f"{self.queue.title} job {ticket['jobs'][0]}, with its logs in {self.launch.work}"

    @classmethod
    def is_coming(cls, ticket: Json) -> bool | None:
        live = cls._live(ticket)
        return None if live is None else bool(live)

    @classmethod
    def withdraw(cls, ticket: Json) -> None:
        cls._cancel(ticket)
        cancel_recorded(cls.queue, workers_name(ticket["name"]), Path(ticket["work"]))

    def seconds_left(self) -> float | None:
        walltime = self._scripts.driver_seconds
        if walltime is None or self._own_id is None:
            return None
        # The script became this process, so its age includes the prologue.
        return walltime - margin_of(walltime) - (time.time() - psutil.Process().create_time())

    def arrange_successor(self, ticket: Json | None) -> Json | None:
        own, script = self._own_id, self.launch.work / "driver.sh"
        if own is None or not script.exists():
            return None
        jobs = (ticket or {}).get("jobs", [])
        if ticket and len(jobs) == 2 and number_of(jobs[0]) == number_of(own):
            self._cancel(ticket | {"jobs": jobs[1:]})  # The system has started this job again.
        for pause in (0, 2, 10):
            time.sleep(pause)
            try:
                self._successor = self.queue.submit(script, after=own)
                return self._ticket(own, self._successor)
            except ClusterError as error:
                print(f"cannot queue the driver that is to follow: {error}", file=sys.stderr)
        return None

    def has_successor(self) -> bool:
        if self._successor is None:
            return False
        return self.is_coming(self._ticket(self._successor)) is not False

    def dismiss_successor(self) -> None:
        if self._successor is not None:
            with suppress(ClusterError):  # It would find that the run has ended, and leave.
                self.queue.cancel([self._successor])

    def release(self) -> None:
        cancel_recorded(self.queue, workers_name(self.launch.name), self.launch.work)

    @property
    def _own_id(self) -> str | None:
        return next(filter(None, map(os.environ.get, self.queue.id_variables)), None)

    def _texts(self) -> dict[str, str]:
        scripts = self._scripts
        return {"driver.sh": scripts.driver(self.launch.arguments), "worker.sh": scripts.worker()}

    def _ticket(self, *jobs: str) -> Json:
        return {"jobs": list(jobs), "name": self.launch.name, "work": str(self.launch.work)}

    @classmethod
    def _cancel(cls, ticket: Json) -> None:
        with suppress(ClusterError):
            if live := cls._live(ticket):
                cls.queue.cancel(live)

    @classmethod
    def _live(cls, ticket: Json) -> set[str] | None:
        # A machine that lacks the run's folder may well belong to another cluster.
        if os.path.isdir(ticket["work"]):
            with suppress(ClusterError):
                return cls.queue.live(
                    ticket["name"], list(filter(JOB_ID.fullmatch, ticket["jobs"]))
                )
        return None
