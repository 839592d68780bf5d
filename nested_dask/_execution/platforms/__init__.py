"""The places that a run can be submitted to: a folder for each kind, with a `Platform`."""

import importlib

from nested_dask._execution.platforms.platform import Platform

KINDS = ("local", "existing", "slurm", "pbs", "kubernetes")


def platform_class(kind: str) -> type[Platform]:
    """Return the class for one of `KINDS`. Importing it loads neither Dask nor Numba."""
    platform: type[Platform] = importlib.import_module(f"{__name__}.{kind}.platform").PLATFORM
    return platform
