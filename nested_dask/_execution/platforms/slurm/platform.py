"""A run on Slurm: its commands, and its own keys in a run file."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from nested_dask._execution.platforms.batch.platform import WORD, BatchPlatform, batch_keys
from nested_dask._execution.platforms.batch.queue import Queue, call, id_in
from nested_dask._schema import count, matching


class SlurmQueue(Queue):
    title = "Slurm"
    id_variables = ("SLURM_JOB_ID",)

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
        waiting = [] if after is None else [f"--dependency=afterany:{after}"]
        return id_in(call(["sbatch", "--parsable", *waiting, script.name], folder=script.parent))

    def try_out(self, script: Path) -> None:
        call(["sbatch", "--test-only", script.name], folder=script.parent)

    def live(self, name: str, ids: Collection[str]) -> set[str]:
        # By name, since squeue takes an id that it has forgotten for an error.
        lines = call(["squeue", "--noheader", "--all", f"--name={name}", "--format=%i %T"])
        states = dict(row for line in lines.splitlines() if len(row := line.split()) == 2)
        return {job for job in ids if states.get(job, "COMPLETING") != "COMPLETING"}

    def cancel(self, ids: Collection[str]) -> None:
        call(["scancel", "--quiet", *ids])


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
