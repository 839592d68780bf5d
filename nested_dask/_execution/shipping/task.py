"""The function that Dask runs, made so that it can fail politely on any worker.

A scheduler or worker that cannot import a task dies or hangs. So this function is pickled by
value, refers to nothing of the package until it has looked, and takes and returns plain data.
"""

import importlib
import platform
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nested_dask._execution.shipping.worker_side import Reply

_LIBRARIES = ("nested_dask", "numpy", "numba")  # Those that a run's bits depend on.


def library_versions() -> dict[str, str]:
    """Return the versions that workers must share with the driver."""
    return {name: importlib.import_module(name).__version__ for name in _LIBRARIES}


def all_versions() -> dict[str, str]:
    """Return the versions that a store records."""
    return {"python": platform.python_version(), **library_versions()}


def task_function(run: str, versions: dict[str, str]) -> Callable[[bytes], "Reply"]:
    """Return the function that samples one task of the run of this name."""

    def sample_blocks(request: bytes) -> "Reply":
        import socket

        worker = f"a worker on {socket.gethostname()}"
        advice = "install the same packages for the workers as for the driver"
        try:
            for name, wanted in versions.items():
                found = importlib.import_module(name).__version__
                if found != wanted:
                    difference = f"has {name} {found} and the driver has {wanted}"
                    return "ClusterError", f"{worker} {difference}; {advice}"
            from nested_dask._execution.shipping.worker_side import serve
        except Exception as error:
            return "ClusterError", f"{worker} cannot import what it needs ({error}); {advice}"
        return serve(run, request)

    return sample_blocks
