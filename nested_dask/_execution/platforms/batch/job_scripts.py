"""The batch scripts of a run's driver and workers. dask-jobqueue writes the directives.

It joins a command's words with spaces, so each word that we give it is quoted here. Only
``job_script_prologue``, and variables in ``local_directory``, are for the shell to interpret; and
what comes from the Dask configuration, which was written for dask-jobqueue.
"""

import os
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from nested_dask._errors import ClusterError, InputError
from nested_dask._execution.platforms import tls
from nested_dask._execution.platforms.batch.queue import Queue
from nested_dask._execution.platforms.cluster import WORKER_ENVIRONMENT, WORKER_FLAGS
from nested_dask._types import Json

ADDRESS_FILE, ENDINGS = "scheduler", "ended"

_DRIVER_SIZE = {"cores": 2, "memory": "4GiB"}  # With the scheduler. More would queue longer.
_DRIVER_INHERITS = (
    "account",
    "config_name",
    "job_directives_skip",
    "job_extra_directives",
    "job_script_prologue",
    "python",
    "queue",
    "shebang",
    "walltime",
)
# dask-jobqueue still reads these, but only for an option that is empty, and we add to all three.
_FORMER_NAMES = {
    "job_extra_directives": "job_extra",
    "job_script_prologue": "env_extra",
    "worker_extra_args": "extra",
}


def margin_of(walltime: float) -> float:
    """Return how long before the end of its walltime a process should leave."""
    # A wider margin is surer to save the work, and wastes more of the job.
    return min(max(walltime / 10, 15.0), 300.0, walltime / 2)


class JobScripts:
    """``options`` are dask-jobqueue's, for workers, and ``driver`` holds the driver's own.

    Jobs run in ``folder``, and keep their logs and keys in ``work``.
    """

    def __init__(
        self, queue: Queue, name: str, folder: Path, work: Path, options: Json, driver: Json
    ) -> None:
        self.queue, self.work = queue, work
        self.driver_name, self.worker_name = name, f"{name}-w"
        self._folder, self._options = folder, options
        inherited = {key: options[key] for key in _DRIVER_INHERITS if key in options}
        self._driver_options = _DRIVER_SIZE | inherited | driver
        for key in ("cores", "memory"):
            if self.setting(key) is None:
                raise InputError(f"cluster.{key} is missing; give the {key} of one worker job")
        self.cores: int = self.setting("cores")
        self.processes: int = self.setting("processes") or self.cores
        if self.cores % self.processes:
            raise InputError(f"cluster.processes must divide cluster.cores, which is {self.cores}")

    def setting(self, key: str, options: Json | None = None) -> Any:
        """Return an option from the run file, or else from the site's Dask configuration."""
        section = self._job_class().config_name
        import dask

        options = self._options if options is None else options
        section = options.get("config_name", section)
        if key in options:
            return options[key]
        names = (key, _FORMER_NAMES.get(key, key))
        found = [dask.config.get(f"jobqueue.{section}.{name}", None) for name in names]
        return found[0] or found[1]

    @property
    def driver_seconds(self) -> float | None:
        return self._walltime(self._driver_options)

    def driver(self, arguments: Sequence[str]) -> str:
        """Return the script that runs Python with these arguments."""
        options = self._driver_options
        log = shlex.quote(str(self.work / "driver.log"))
        directives = self.queue.directives(self.work, is_driver=True)
        job = self._job(self.driver_name, options, directives, processes=1)
        lines = [
            job.shebang,
            job.job_header,
            f"exec >>{log} 2>&1",
            *self._prologue(options),
            f"exec {self._python(options)} {shlex.join(arguments)}",
        ]
        return "\n".join(lines) + "\n"

    def worker(self) -> str:
        """Return the script of every worker job. It finds the scheduler's address in a file."""
        work = shlex.quote(str(self.work))
        own_id = "".join(f"${{{name}:-" for name in self.queue.id_variables)
        own_id += "0" + "}" * len(self.queue.id_variables)
        prologue = [
            f"nd_work={work} nd_job={own_id}",
            "nd_job=${nd_job%%.*}",
            'exec >>"$nd_work/worker-$nd_job.log" 2>&1',
            f"trap 'echo $? >\"$nd_work/{ENDINGS}/$nd_job\"' EXIT",
            "trap 'exit 143' TERM",
            *(f"export {k}={shlex.quote(v)}" for k, v in WORKER_ENVIRONMENT.items()),
            *self._prologue(self._options),
        ]
        scratch = self.setting("local_directory")
        job = self._job(
            self.worker_name,
            self._options,
            self.queue.directives(self.work, is_driver=False),
            scheduler=f'"$(cat "$nd_work/{ADDRESS_FILE}")"',
            name='"$nd_job"',
            processes=self.processes,
            python=self._python(self._options),
            local_directory=scratch and _with_variables(scratch),
            job_script_prologue=prologue,
            worker_extra_args=self._worker_flags(),
        )
        return str(job.job_script())

    def _worker_flags(self) -> list[str]:
        flags = [*WORKER_FLAGS, *tls.flags_for(self.work)]
        if seconds := self._walltime(self._options):
            # Staggered, so that jobs which started together do not all queue again together.
            margin = margin_of(seconds)
            stagger = margin / 3 if self.processes == 1 else 0
            flags += [f"--lifetime={seconds - margin - stagger:.0f}s"]
            flags += [f"--lifetime-stagger={stagger:.0f}s"]
        if "worker_extra_args" in self._options:
            return list(map(shlex.quote, [*flags, *self._options["worker_extra_args"]]))
        return [*map(shlex.quote, flags), *map(str, self.setting("worker_extra_args") or ())]

    def _walltime(self, options: Json) -> float | None:
        walltime = self.setting("walltime", options)
        return (self.queue.seconds_in(str(walltime)) or None) if walltime else None

    def _prologue(self, options: Json) -> list[str]:
        lines = self.setting("job_script_prologue", options) or ()
        return [f"cd {shlex.quote(str(self._folder))} || exit", *lines]

    def _python(self, options: Json) -> str:
        python: str = os.path.expanduser(self.setting("python", options) or sys.executable)
        # A site's may be a whole command, such as "apptainer exec image.sif python".
        is_path = "python" in options or os.path.exists(python)
        return shlex.quote(python) if is_path else python

    def _job(self, job_name: str, options: Json, directives: list[str], **ours: Any) -> Any:
        directives = [*directives, *(self.setting("job_extra_directives", options) or ())]
        for directive in filter(self.queue.unusable_directive.search, directives):
            raise InputError(
                f"the directive {directive!r} cannot be used: a run submits its jobs one at a "
                f"time, and must not wait for them; remove it from job_extra_directives"
            )
        passed = {key: value for key, value in options.items() if key != "scheduler_options"}
        ours |= {"job_name": job_name, "job_extra_directives": directives}
        try:
            with warnings.catch_warnings():  # That the former names are ignored, which is untrue.
                warnings.filterwarnings("ignore", r"(job_|env_)?extra has been renamed")
                return self._job_class()(**passed | ours)
        except (KeyError, ValueError) as error:
            raise InputError(f"dask-jobqueue refuses the cluster's options: {error}") from None

    def _job_class(self) -> Any:
        try:
            return self.queue.job_class()
        except ImportError:
            raise ClusterError(
                f"{self.queue.title} needs the jobqueue extra: run pip install '.[jobqueue]' in "
                f"the folder of nested_dask's source, or pip install dask-jobqueue"
            ) from None


def _with_variables(path: str) -> str:
    """Quote a path, but for its variables, which only the compute node knows.

    >>> print(_with_variables("$TMPDIR/my $(dir)"))
    "$TMPDIR"'/my $(dir)'
    """
    parts = re.split(r"(\$[A-Za-z_]\w*|\$\{[A-Za-z_]\w*\})", path)
    return "".join(f'"{p}"' if i % 2 else shlex.quote(p) for i, p in enumerate(parts) if p)
