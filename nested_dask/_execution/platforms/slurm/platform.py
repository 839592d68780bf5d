"""A run on Slurm: its commands, and its own keys in a run file."""

import re
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import Any

from nested_dask._errors import ClusterError
from nested_dask._execution.platforms.batch.platform import WORD, BatchPlatform, batch_keys
from nested_dask._execution.platforms.batch.queue import Queue, call, id_in, number_of
from nested_dask._schema import count, matching

# A user's defaults for these commands would hide our jobs from them.
_FILTERS = ("SQUEUE_", "SCANCEL_", "SLURM_CLUSTERS")
_UNUSABLE_VARIABLES = ("SBATCH_ARRAY_INX", "SBATCH_WAIT")
_ENDED_STATES = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "COMPLETING", "DEADLINE", "FAILED", "NODE_FAIL"),
    *("OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}


class SlurmQueue(Queue):
    """A job that was sent with ``--clusters`` has the id ``NUMBER;CLUSTER``, as sbatch gives it."""

    title = "Slurm"
    id_variables = ("SLURM_JOB_ID",)
    unusable_directive = re.compile(r"(^|\s)(-a|--array|(-W|--wait)(\s|$))")

    def job_class(self) -> Any:
        from dask_jobqueue.slurm import SLURMJob

        return SLURMJob

    def directives(self, work: Path, *, is_driver: bool) -> list[str]:
        # Scripts write their own logs. This adds Slurm's word on why it ended a job.
        log = "driver.log" if is_driver else "worker-%j.log"
        if {"%", "\\"} & set(str(work)):  # Slurm would take these for a pattern.
            log = "/dev/null"
        return [f"--output={log}", "--open-mode=append", *([] if is_driver else ["--no-requeue"])]

    def seconds_in(self, walltime: str) -> float:
        """Read M, M:S, H:M:S, D-H, D-H:M or D-H:M:S.

        >>> [SlurmQueue().seconds_in(text) for text in ("30", "30:10", "2:00:00", "1-12")]
        [1800, 1810, 7200, 129600]
        """
        days, _, clock = walltime.rpartition("-")
        parts = list(map(int, clock.split(":")))
        units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
        return int(days or 0) * 86400 + sum(map(int.__mul__, parts, units))

    def submit(self, script: Path, *, after: str | None = None) -> str:
        flags = ["--parsable"]
        if after is not None:  # A job can wait only for one on its own cluster.
            flags += [f"--dependency=afterany:{number_of(after)}", *_cluster_flags(after)]
        return id_in(_sbatch(script, *flags))

    def try_out(self, script: Path) -> None:
        _sbatch(script, "--test-only")

    def live(self, ids: Collection[str], run: str = "") -> set[str]:
        found = set()
        for flags, jobs in _by_cluster(ids).items():
            for number, state, origin in re.findall(r"(?m)^(\d+) (\w+) (.*)", _squeue(flags, jobs)):
                if number in jobs and state not in _ENDED_STATES and run in origin:
                    found.add(jobs[number])
        return found

    def cancel(self, ids: Collection[str]) -> None:
        for flags, jobs in _by_cluster(ids).items():
            call(["scancel", "--quiet", *flags, *jobs], unset=_FILTERS)


def _sbatch(script: Path, *flags: str) -> str:
    return call(["sbatch", *flags, script.name], folder=script.parent, unset=_UNUSABLE_VARIABLES)


def _squeue(flags: tuple[str, ...], numbers: Collection[str]) -> str:
    """Return a line for each job: its number, state, name, script and folder."""
    command = ["squeue", "--noheader", "--all", "--states=all", "--format=%i %T %j %o %Z"]
    try:
        return call([*command, *flags, f"--jobs={','.join(numbers)}"], unset=_FILTERS)
    except ClusterError as error:
        if len(numbers) == 1 and "Invalid job id" in str(error):  # Slurm has forgotten it.
            return ""
        raise


def _cluster_flags(job: str) -> tuple[str, ...]:
    cluster = job.partition(";")[2]
    return (f"--clusters={cluster}",) if cluster else ()


def _by_cluster(ids: Collection[str]) -> dict[tuple[str, ...], dict[str, str]]:
    """Return the ids by their numbers, under the flags that lead a command to their cluster."""
    groups: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    for job in ids:
        groups[_cluster_flags(job)][number_of(job)] = job
    return groups


class SlurmPlatform(BatchPlatform):
    kind, queue = "slurm", SlurmQueue()
    keys = batch_keys(
        {
            "walltime": matching(r"(\d+-)?\d+(:\d+){0,2}", 'a time, such as "04:00:00" or "2-00"'),
            "job_cpu": count(1),
            "job_mem": WORD,
        }
    )


PLATFORM = SlurmPlatform
