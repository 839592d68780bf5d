"""The parent of a local cluster's scheduler and workers. It ends them when the driver is gone.

On Linux it imports everything once and forks, so a worker starts, or is replaced, in
milliseconds. It has one thread, which makes that safe. Elsewhere it imports little, and its
children all do their own importing at once.
"""

import gc
import importlib
import itertools
import logging
import multiprocessing
import os
import shutil
import sys
import threading
import time
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from nested_dask._execution.platforms.local.folder import ClusterFolder
from nested_dask._execution.platforms.processes import kill_family
from nested_dask._storage.control.process import has_ended

# macOS's system libraries do not survive a fork, and Windows has none.
_FORKS = sys.platform == "linux" and hasattr(os, "fork")
_SERVERS = "nested_dask._execution.platforms.local.servers"
_POLL_SECONDS = 0.1  # Shorter replaces a worker sooner, and takes the workers' time.
_FAILED_STARTS = 5  # In a row. More outlast a passing fault, and report a lasting one later.


def _child(job: str, *arguments: object) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    servers = importlib.import_module(_SERVERS)
    servers.run(getattr(servers, job), *arguments)


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent is not None:
        parent.join()
        os._exit(0)


def _start(*arguments: object) -> BaseProcess:
    context: Any = multiprocessing.get_context("fork" if _FORKS else "spawn")
    process: BaseProcess = context.Process(target=_child, args=arguments)
    process.start()
    return process


def _load_sampler() -> None:
    """Load, or compile, what every worker would otherwise load for itself."""
    from nested_dask._execution.shipping import worker_side  # noqa: F401
    from nested_dask._statistics.accumulate import warm_up

    warm_up()
    gc.freeze()  # Or each worker's collector would walk, and so copy, all of it.


class _Workers:
    """Replaces the workers that end, until too many in a row have never reached the scheduler."""

    def __init__(self, folder: ClusterFolder) -> None:
        self._folder = folder
        self._names = (f"arrived-{number}" for number in itertools.count())
        self._processes: dict[str, BaseProcess] = {}
        self._starting: set[str] = set()
        self._contact: bytes | None = None
        self._wanted = self._failed_starts = 0

    @property
    def is_hopeless(self) -> bool:
        return self._failed_starts >= _FAILED_STARTS and not self._processes

    def tend(self) -> None:
        # Both are remembered, since a long run may outlast its temporary files.
        self._contact = self._contact or self._folder.contact()
        if (wanted := self._folder.workers_wanted()) is not None:
            self._wanted = wanted
        ended = [name for name, process in self._processes.items() if not process.is_alive()]
        if arrived := set(filter(self._folder.has_arrived, self._starting)):
            self._starting -= arrived
            self._failed_starts = 0
        for name in ended:
            self._failed_starts = self._failed_starts + 1 if name in self._starting else 0
            self._remove(name)
        for name in list(self._processes)[self._wanted :]:
            self._remove(name)
        while len(self._processes) < self._wanted and self._failed_starts < _FAILED_STARTS:
            self._starting.add(name := next(self._names))
            self._processes[name] = _start("work", self._folder, name, self._contact)

    def _remove(self, name: str) -> None:
        self._starting.discard(name)
        process = self._processes.pop(name)
        process.kill()
        process.join()
        process.close()


def _serve(folder: ClusterFolder, driver: int) -> None:
    if _FORKS:
        importlib.import_module(_SERVERS)
    scheduler = _start("schedule", folder)
    if _FORKS:
        _load_sampler()
    gc.enable()
    workers = _Workers(folder)
    while scheduler.is_alive() and not has_ended(driver, None):
        workers.tend()
        if workers.is_hopeless:  # The driver reads this, and then ends the cluster.
            folder.give_up()
        time.sleep(_POLL_SECONDS)


def main(driver: str, path: str) -> None:
    try:
        _serve(ClusterFolder(Path(path)), int(driver))
    except Exception:
        logging.exception("the local cluster failed")
    finally:
        shutil.rmtree(path, ignore_errors=True)
        kill_family(os.getpid())
