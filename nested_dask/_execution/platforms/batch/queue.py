"""A batch system, as its commands show it."""

import os
import re
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, ClassVar

from nested_dask._errors import ClusterError

JOB_ID = re.compile(r"\d+([.;][\w.-]+)?")  # With PBS's server, or Slurm's cluster.
_PATIENCE = 120.0  # Seconds. Longer suits a busy controller, and hides a hung one.


class Unanswered(ClusterError):
    """A command may have had its effect, but did not say so."""


class Queue(ABC):
    """Every call raises ClusterError if the system refuses or does not answer."""

    title: ClassVar[str]
    id_variables: ClassVar[tuple[str, ...]]  # Where a job finds its own id, in order of trust.
    # Directives that make several jobs of one submission, or keep it from returning.
    unusable_directive: ClassVar[re.Pattern[str]]

    @abstractmethod
    def job_class(self) -> Any:
        """Return dask-jobqueue's class of job."""

    @abstractmethod
    def directives(self, work: Path, *, is_driver: bool) -> list[str]:
        """Return our own directives for a job that is submitted from the folder ``work``."""

    @abstractmethod
    def seconds_in(self, walltime: str) -> float: ...

    @abstractmethod
    def submit(self, script: Path, *, after: str | None = None) -> str:
        """Queue a script, to start once the job ``after`` has ended in any way. Return its id."""

    def try_out(self, script: Path) -> None:  # noqa: B027
        """Raise if the system can tell that it would refuse a script."""

    @abstractmethod
    def live(self, ids: Collection[str], run: str = "") -> set[str]:
        """Return those of the jobs that are waiting or running.

        An old id may since have been given to another job. So with the name of a ``run``, a job
        counts only if that is in its own name or in the folder that it was submitted from.
        """

    @abstractmethod
    def cancel(self, ids: Collection[str]) -> None:
        """Cancel jobs, some of which may have ended."""


def number_of(job_id: str) -> str:
    """Return an id without its cluster, or its server, which PBS spells in more than one way."""
    return re.split("[.;]", job_id)[0]


def id_in(output: str) -> str:
    """Return the id in a submission's output, which a site's banners may surround."""
    for line in reversed(output.splitlines()):
        if JOB_ID.fullmatch(job_id := line.strip()):
            return job_id
    raise Unanswered(f"the batch system answered with no job id: {output.strip()!r}")


def call(
    command: Sequence[str],
    *,
    folder: Path | None = None,
    tolerated: Collection[int] = (),
    unset: tuple[str, ...] = (),
) -> str:
    """Run a command, with no shell and no variables that start as ``unset``. Return its output."""
    try:
        done = subprocess.run(
            command,
            cwd=folder,
            env={name: text for name, text in os.environ.items() if not name.startswith(unset)},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_PATIENCE,
            start_new_session=True,  # Ctrl-C must not lose the id of a job that was accepted.
        )
    except subprocess.TimeoutExpired:
        raise Unanswered(f"{command[0]} did not answer in {_PATIENCE:g} s") from None
    except OSError as error:
        raise ClusterError(
            f"cannot run {command[0]} ({error.strerror}); it must be on the PATH, both where the "
            f"run is submitted and on the compute nodes"
        ) from None
    if done.returncode and done.returncode not in tolerated:
        complaint = " ".join((done.stderr.strip() or done.stdout).split())
        kind = Unanswered if "timed out" in complaint.lower() else ClusterError
        raise kind(f"{command[0]} failed: {complaint or done.returncode}")
    return done.stdout
