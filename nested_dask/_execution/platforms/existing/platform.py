"""A cluster that someone else runs: a user's client, or a scheduler's address."""

import math
import time
from contextlib import closing
from typing import TYPE_CHECKING, Any, ClassVar

from nested_dask._errors import ClusterError, InputError
from nested_dask._execution.platforms.background import Background
from nested_dask._execution.platforms.cluster import Cluster
from nested_dask._execution.platforms.platform import Launch
from nested_dask._schema import NUMBER, TEXT, Schema
from nested_dask._types import Json

if TYPE_CHECKING:
    from distributed import Client

_CONNECT_SECONDS = 10  # Longer suits a slow network, and reports a wrong address later.
# For which a LocalCluster may have no workers, once it had some and while one starts. Shorter
# reports a dead cluster sooner, and may give up on a slow one.
_EMPTY_SECONDS, _STARTING_SECONDS = 3.0, 120.0
_TLS_FILES = {
    "tls_ca_file": "tls_ca_file",
    "tls_cert": "tls_client_cert",
    "tls_key": "tls_client_key",
}


class Existing(Cluster):
    """Never scaled or closed. ``options`` go to the client that is made for an address."""

    replaces_workers = False
    outlives_run = True

    def __init__(self, client: "Client | str | None", **options: Any) -> None:
        self._given, self._options = client, options
        self._own: Client | None = None
        self._plan: set[object] = set()
        self._give_up_at = math.inf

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
        return max(len(getattr(self._manager, "plan", ())) - connected, 0)

    def has_given_up(self) -> bool:
        from distributed import LocalCluster

        # A LocalCluster drops, for good, a worker that keeps dying. Nor does it list one that
        # is still starting, which shows only as a change of plan.
        cluster, now = self._manager, time.monotonic()
        if not isinstance(cluster, LocalCluster):
            return False
        plan = cluster.plan
        if cluster.workers:
            self._give_up_at = now + _EMPTY_SECONDS
        elif plan != self._plan or not plan:
            self._give_up_at = now + _STARTING_SECONDS
        self._plan = plan
        return now > self._give_up_at

    @property
    def _manager(self) -> Any:
        """The object that starts the workers, if the user's client was made from one."""
        return getattr(self._given, "cluster", None)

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


class ExistingPlatform(Background):
    """A background driver, with the workers of such a cluster."""

    kind = "existing"
    keys: ClassVar[Schema] = {
        "address": TEXT,
        "scheduler_file": TEXT,
        "timeout": NUMBER,
        **dict.fromkeys(_TLS_FILES, TEXT),
    }

    def __init__(self, settings: Json, launch: Launch) -> None:
        super().__init__(settings, launch)
        if ("address" in settings) == ("scheduler_file" in settings):
            raise InputError("give one of cluster.address and cluster.scheduler_file")

    def prepare(self) -> None:
        with closing(self.cluster()) as cluster:
            cluster.connect()
        super().prepare()

    def cluster(self) -> Existing:
        options = {key: self.settings[key] for key in self.settings.keys() & {"timeout"}}
        if "scheduler_file" in self.settings:
            options["scheduler_file"] = self._file("scheduler_file")
        if files := {
            new: self._file(key) for key, new in _TLS_FILES.items() if key in self.settings
        }:
            from distributed import Security

            options["security"] = Security(require_encryption=True, **files)
        return Existing(self.settings.get("address"), **options)

    def _file(self, key: str) -> str:
        path = self.launch.resolve(self.settings[key])
        if not path.is_file():  # Dask would wait for a scheduler file for ever.
            raise InputError(f"cluster.{key}: there is no file {path}")
        return str(path)


PLATFORM = ExistingPlatform
