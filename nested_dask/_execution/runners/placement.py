"""Where the work runs, from the user's ``client`` and ``workers``."""

from dataclasses import dataclass
from typing import Any

from nested_dask._checks import whole_number
from nested_dask._errors import InputError, ModelError
from nested_dask._execution.platforms.cluster import Cluster
from nested_dask._execution.platforms.existing.platform import Existing, check_client
from nested_dask._execution.platforms.local.platform import Local
from nested_dask._execution.platforms.platform import Platform
from nested_dask._execution.runners.base import Runner
from nested_dask._execution.runners.in_process import DeferredClusterRunner, InProcessRunner
from nested_dask._model.checks.fingerprint import for_workers
from nested_dask._model.problem import Problem
from nested_dask._types import Json

_ONE_CORE_NOTICE = (
    "The model cannot be pickled ({cause}), so it runs in this process, on one core. To use all "
    "cores, create that object inside the function that uses it, or move the model into a module "
    "that you import, so that each worker makes its own."
)


@dataclass(frozen=True)
class Placement:
    """``client`` is a Dask client, a scheduler's address, or a `Cluster` not yet connected."""

    client: Any = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.workers is not None:
            object.__setattr__(self, "workers", whole_number("workers", self.workers, least=0))
        if self.client is not None and self.workers is not None:
            raise InputError("give workers for a local cluster, or a client or scheduler; not both")
        if self.client is not None and not isinstance(self.client, str | Cluster):
            check_client(self.client)

    @staticmethod
    def on(platform: Platform) -> "Placement":
        cluster = platform.cluster()
        return Placement(cluster) if isinstance(cluster, Cluster) else Placement(workers=cluster)

    @property
    def is_in_process(self) -> bool:
        return self.workers == 0

    def open(self, problem: Problem, fingerprint: Json, *, is_timed: bool = False) -> Runner:
        """Return a runner for the problem, without waiting for its cluster."""
        if self.is_in_process:
            return InProcessRunner(problem)
        from nested_dask._execution.runners.dask_runner import DaskRunner
        from nested_dask._execution.shipping.packed_problem import pack

        # Packed even if no cluster comes to be needed: a small trial should meet the same errors.
        try:
            packed = [pack(problem, for_workers(fingerprint, problem))]
        except ModelError as error:
            if self.client is None and self.workers is None:
                return InProcessRunner(problem, _ONE_CORE_NOTICE.format(cause=error.__cause__))
            raise

        def start() -> Runner:
            return DaskRunner(problem, packed.pop(), self._cluster())

        if self.client is None and self.workers is None:
            return DeferredClusterRunner(problem, start, at_once=False)
        if self.client is None and is_timed:  # Or a short max_time could pass with no samples.
            return DeferredClusterRunner(problem, start, at_once=True)
        return start()

    def _cluster(self) -> Cluster:
        if isinstance(self.client, Cluster):
            return self.client
        return Local(self.workers) if self.client is None else Existing(self.client)
