"""What the driver asks of a cluster, and the settings of workers that we start on one."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING

from nested_dask._errors import ClusterError
from nested_dask._execution.platforms import tls

if TYPE_CHECKING:
    from distributed import Client

# Each worker has one core. Dask sets some of these, but only if they are unset, and PBS sets
# OMP_NUM_THREADS to all the cores of a job.
THREAD_LIMITS = {
    f"{library}_THREADS": "1"
    for library in ("MKL_NUM", "NUMBA_NUM", "OMP_NUM", "OPENBLAS_NUM", "VECLIB_MAXIMUM")
}
WORKER_ENVIRONMENT = {
    **tls.ENVIRONMENT,
    # A worker holds no data that it could shed, so one that paused would never go on.
    "DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    **THREAD_LIMITS,
}
WORKER_FLAGS = ["--no-dashboard", "--dashboard-address=127.0.0.1:0"]


class SchedulerLost(ClusterError):
    """The scheduler has gone. Where it is started again, the next driver can carry on."""


@dataclass(frozen=True)
class Demand:
    """The work left, in seconds of one thread, and the worker count that the user asked for.

    ``seconds`` is a projection, and infinite for a run that only the clock will end.
    ``deadline`` is the seconds until ``max_time`` ends the run.
    """

    seconds: float
    deadline: float = math.inf
    workers: int | None = None


class Cluster(ABC):
    """A Dask cluster for one run. Pass an instance as ``client``; making one starts nothing.

    All but `close` is called from one background thread, so it may take its time.
    """

    can_scale = False  # Whether `steer` honours a requested number of workers.
    has_queue = True  # Whether a run with no workers is "queued", and not just starting.
    replaces_workers = True  # Whether a lost worker is sure to be asked for again.
    outlives_run = False  # Whether what the run left on it must be cleared away.
    dashboard_link: str | None = None

    def has_given_up(self) -> bool:
        """Return whether every worker is lost and none will be replaced. It must not block."""
        return False

    @abstractmethod
    def connect(self) -> "Client":
        """Start or reach the scheduler, without waiting for workers. Raise ClusterError."""

    def steer(self, demand: Demand) -> None:  # noqa: B027
        """Hear, at least once a second, the work left and the workers asked for.

        A ClusterError from here ends the run.
        """

    def queued_workers(self, connected: int) -> int:
        """Return how many workers are asked for and not among the ``connected``."""
        return 0

    @abstractmethod
    def close(self) -> None:
        """Release everything. It may be called twice, and while `connect` is under way."""
