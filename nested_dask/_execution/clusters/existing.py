"""A cluster that someone else runs: a user's client, or a scheduler's address."""

import time
from typing import TYPE_CHECKING, Any

from nested_dask._errors import ClusterError, InputError
from nested_dask._execution.clusters.base import Cluster

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10
_EMPTY_SECONDS = 3.0


class Existing(Cluster):
    """Never scaled or closed. ``options`` go to the client that is made for an address."""

    replaces_workers = False
    outlives_run = True

    def __init__(self, client: "Client | str | None", **options: Any) -> None:
        self._given, self._options = client, options
        self._own: Client | None = None
        self._last_staffed = time.monotonic()

    def connect(self) -> "Client":
        from distributed import Client

        client = self._given if isinstance(self._given, Client) else self._dial()
        if "dashboard" in client.scheduler_info().get("services", ()):
            self.dashboard_link = client.dashboard_link
        return client

    def _dial(self) -> "Client":
        from distributed import Client

        options = {"timeout": _CONNECT_SECONDS, "set_as_default": False} | self._options
        try:
            self._own = Client(self._given, **options)
        except (OSError, ValueError, TypeError) as error:
            where = self._given or self._options.get("scheduler_file")
            raise ClusterError(f"cannot reach a Dask scheduler at {where} ({error})") from error
        return self._own

    def queued_workers(self, connected: int) -> int:
        planned = getattr(getattr(self._given, "cluster", None), "plan", ())
        return max(len(planned) - connected, 0)

    def has_given_up(self) -> bool:
        from distributed import LocalCluster

        # A LocalCluster drops, for good, a worker that keeps dying.
        cluster = getattr(self._given, "cluster", None)
        if not isinstance(cluster, LocalCluster) or cluster.workers or not cluster.plan:
            self._last_staffed = time.monotonic()
        return time.monotonic() - self._last_staffed > _EMPTY_SECONDS

    def close(self) -> None:
        client, self._own = self._own, None
        if client is not None:
            client.close()


def check_client(client: object) -> None:
    """Raise unless this is a Dask client that a run can use."""
    from distributed import Client

    if not isinstance(client, Client):
        raise InputError(
            f"client must be a dask.distributed.Client, such as Client(cluster), or a scheduler's "
            f"address; got {type(client).__name__}"
        )
    if client.asynchronous:
        raise InputError("client is asynchronous; make one with asynchronous=False")
    if client.status != "running":
        raise ClusterError(f"the client is {client.status}; make a new one")
