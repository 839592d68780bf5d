"""A cluster on this machine, for one run.

It lives in a process group of its own (see `host`), so it needs no ``__main__`` guard,
changes nothing in the user's environment or logging, and does not hear Ctrl-C.
"""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from nested_dask._errors import ClusterError
from nested_dask._execution.platforms.background import Background
from nested_dask._execution.platforms.cluster import THREAD_LIMITS, Cluster, Demand
from nested_dask._execution.platforms.local.folder import ClusterFolder
from nested_dask._execution.platforms.processes import apart, kill_family
from nested_dask._schema import Schema, count

if TYPE_CHECKING:
    from distributed import Client

# Collecting garbage during the imports would only slow them.
_HOST = f"import gc, sys; gc.disable(); from {__package__}.host import main; main(*sys.argv[1:])"


class Local(Cluster):
    """One-thread workers on loopback, behind throw-away TLS. By default, one for each core."""

    can_scale = True
    has_queue = False

    def __init__(self, workers: int | None = None) -> None:
        self._workers = workers
        self._lock = threading.Lock()
        self._is_closed = False
        self._host: subprocess.Popen[bytes] | None = None
        self._client: Client | None = None

    def connect(self) -> "Client":
        host = self._start_host()
        from dask.system import cpu_count  # Imported while the host does its own importing.
        from distributed import Client

        self._workers = self._workers or cpu_count()
        with suppress(OSError):  # A host that fails takes its folder with it.
            self._folder.ask_for(self._workers)
        while (contact := self._folder.contact()) is None:
            if host.poll() is not None:
                raise ClusterError("the local cluster did not start; try workers=0")
            time.sleep(0.01)
        address, security = pickle.loads(contact)
        with self._lock:
            self._check_open()
            self._client = Client(address, security=security, set_as_default=False)
            return self._client

    def steer(self, demand: Demand) -> None:
        if (host := self._host) is not None and host.poll() is not None:
            raise ClusterError("the local cluster was killed")
        if self._folder.has_given_up():
            raise ClusterError("the local cluster's workers cannot start; try workers=0")
        if demand.workers is not None and demand.workers != self._workers:
            self._workers = demand.workers
            self._folder.ask_for(demand.workers)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            client, host, self._client, self._host = self._client, self._host, None, None
            if client is not None:
                with suppress(Exception):
                    client.close(timeout=2)
            if host is not None:
                # Workers hold nothing that needs saving, and may be deep in a long block.
                kill_family(host.pid)
                host.wait()
                shutil.rmtree(self._folder.path, ignore_errors=True)

    def _check_open(self) -> None:
        if self._is_closed:
            raise ClusterError("the local cluster is closed")

    def _start_host(self) -> "subprocess.Popen[bytes]":
        environment = os.environ | THREAD_LIMITS
        environment["PYTHONPATH"] = os.pathsep.join(map(os.path.abspath, sys.path))
        with self._lock:
            self._check_open()
            self._folder = ClusterFolder(Path(tempfile.mkdtemp(prefix="nested-dask-")))
            self._host = subprocess.Popen(
                [sys.executable, "-P", "-c", _HOST, str(os.getpid()), self._folder.path],
                stdin=subprocess.DEVNULL,
                # What a model prints must not mix with a result on stdout. A program that has a
                # window may have no stderr.
                stdout=subprocess.DEVNULL if sys.__stderr__ is None else 2,
                stderr=subprocess.STDOUT,
                env=environment,
                **apart(outlives_terminal=False),
            )
            return self._host


class LocalPlatform(Background):
    """A background driver, with workers on this machine."""

    kind = "local"
    keys: ClassVar[Schema] = {"workers": count(0)}

    def cluster(self) -> int | None:
        return self.settings.get("workers")


PLATFORM = LocalPlatform
