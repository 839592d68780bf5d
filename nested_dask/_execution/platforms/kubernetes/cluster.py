"""A DaskCluster, as its run's driver sees it from a pod beside it."""

import threading
import time
from contextlib import suppress
from functools import cached_property
from pathlib import PurePosixPath
from typing import TYPE_CHECKING

from nested_dask._errors import ClusterError
from nested_dask._execution.platforms import tls
from nested_dask._execution.platforms.cluster import Cluster, Demand
from nested_dask._execution.platforms.kubernetes.api import (
    DASK_API,
    KubernetesApi,
    Refused,
    reference,
)
from nested_dask._execution.platforms.scaling import Scaler

if TYPE_CHECKING:
    from distributed import Client

KEYS_FOLDER = PurePosixPath("/run/nested-dask/tls")
PORT = 8786

# Seconds for a node to be added and an image pulled, or an API server to come back. Longer reports
# a missing operator later.
_PATIENCE = 900.0
_RETRY_SECONDS = 2.0  # Shorter scales sooner, and loads the API server.


def scheduler_address(name: str) -> str:
    return f"tls://{name}-scheduler:{PORT}"  # The operator names the service.


class Kubernetes(Cluster):
    """The operator starts and replaces the pods. The driver only says how many it wants."""

    can_scale = True
    outlives_run = True

    def __init__(self, name: str, scaler: Scaler, workers_a_pod: int) -> None:
        self._name, self._scaler, self._workers_a_pod = name, scaler, workers_a_pod
        self._group = reference(DASK_API, "DaskWorkerGroup", f"{name}-default")
        self._lock = threading.Lock()
        self._closing = threading.Event()
        self._client: Client | None = None
        self._pods: int | None = None
        self._failing_since: float | None = None
        self._next_try = 0.0

    def connect(self) -> "Client":
        from distributed import Client

        address, security = scheduler_address(self._name), tls.security_in(KEYS_FOLDER)
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline and not self._closing.is_set():
            with suppress(OSError):
                self._client = Client(address, security=security, timeout=10, set_as_default=False)
                return self._client
            self._closing.wait(_RETRY_SECONDS)
        raise ClusterError(
            f"no scheduler came up at {address}; check that the Dask operator is running, and "
            f"see: kubectl describe daskcluster {self._name}"
        )

    def steer(self, demand: Demand) -> None:
        now = time.monotonic()
        pods = self._scaler.units(demand, now)
        with self._lock:
            if pods == self._pods or now < self._next_try or self._closing.is_set():
                return
            try:
                self._scale(pods)
                self._failing_since = None
            except ClusterError as error:
                self._failing_since = self._failing_since or now
                # The pods that there are can finish the run with no API server.
                is_stuck = not self._pods and now - self._failing_since > _PATIENCE
                if isinstance(error, Refused) or is_stuck:
                    raise
            self._next_try = now + _RETRY_SECONDS

    def queued_workers(self, connected: int) -> int:
        return max((self._pods or 0) * self._workers_a_pod - connected, 0)

    def close(self) -> None:
        self._closing.set()
        with self._lock:
            client, self._client = self._client, None
            if self._pods:
                with suppress(ClusterError):
                    self._scale(0)
            if client is not None:
                with suppress(OSError):
                    client.close(timeout=2)

    @cached_property
    def _api(self) -> KubernetesApi:
        return KubernetesApi(patience=0)  # `steer` tries again, and `close` must not wait.

    def _scale(self, pods: int) -> None:
        self._api.patch(self._group, {"spec": {"replicas": pods}}, subresource="scale")
        self._pods = pods
