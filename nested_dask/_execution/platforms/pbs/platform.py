"""A run on PBS: its commands, and its own keys in a run file."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any

from nested_dask._execution.platforms.batch.platform import BatchPlatform, batch_keys
from nested_dask._execution.platforms.batch.queue import Queue, call, id_in, number_of
from nested_dask._schema import matching

# Exit statuses that mean only that some job has ended, or has been forgotten.
_SOME_JOB_IS_GONE = (35, 153, 170)
_ENDED_STATES = "CEFX"


class PbsQueue(Queue):
    title = "PBS"
    id_variables = ("PBS_JOBID", "SLURM_JOB_ID")  # Some sites' qsub is a front for Slurm.
    unusable_directive = re.compile(r"(?i:\bblock=t)|(^|\s)-[IJt]")

    def job_class(self) -> Any:
        from dask_jobqueue.pbs import PBSJob

        return PBSJob

    def directives(self, work: Path, *, is_driver: bool) -> list[str]:
        # There is no -V: qstat would show the environment, with any credentials, to other users.
        return [] if is_driver else ["-r n"]

    def seconds_in(self, walltime: str) -> float:
        """Read S, M:S or H:M:S.

        >>> [PbsQueue().seconds_in(text) for text in ("30", "30:10", "48:00:00")]
        [30, 1810, 172800]
        """
        return sum(map(int.__mul__, map(int, reversed(walltime.split(":"))), (1, 60, 3600)))

    def submit(self, script: Path, *, after: str | None = None) -> str:
        waiting = [] if after is None else ["-W", f"depend=afterany:{after}"]
        # Scripts write their own logs, since PBS delivers a job's output only when it ends.
        output = ["-j", "oe", "-o", "/dev/null"]
        return id_in(call(["qsub", *output, *waiting, script.name], folder=script.parent))

    def live(self, ids: Collection[str], run: str = "") -> set[str]:
        if not ids:
            return set()
        numbers = live_in(call(["qstat", "-f", *ids], tolerated=_SOME_JOB_IS_GONE), run)
        return {job for job in ids if number_of(job) in numbers}

    def cancel(self, ids: Collection[str]) -> None:
        # No two kinds of qdel agree on the status for a job that has just ended.
        call(["qdel", *ids], tolerated=range(256))


def live_in(report: str, run: str) -> set[str]:
    """Return the numbers of the live jobs in ``qstat -f``'s output whose entries name the run."""
    numbers = set()
    for number, body in re.findall(r"(?ms)^Job Id:\s*(\d+)(.*?)(?=^Job Id:|\Z)", report):
        fields = dict(re.findall(r"(?m)^\s+(\w+) = (\S+)", body))
        is_ours = run in re.sub(r"\n\s*", "", body)  # Long values are folded, even within a word.
        if is_ours and fields.get("job_state", "F") not in _ENDED_STATES:
            numbers.add(number)
    return numbers


class PbsPlatform(BatchPlatform):
    kind, queue = "pbs", PbsQueue()
    keys = batch_keys(
        {
            "walltime": matching(r"\d+(:\d+){0,2}", 'a time, such as "04:00:00"'),
            "resource_spec": matching(r"[\w.,:=+-]+", 'such as "select=1:ncpus=8:mem=16GB"'),
        }
    )


PLATFORM = PbsPlatform
