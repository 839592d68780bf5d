"""The places that a run can be submitted to: one module, with a `base.Site`, for each kind."""

import importlib

from nested_dask._execution.sites.base import Site

KINDS = ("local", "existing", "slurm", "pbs", "kubernetes")


def site_class(kind: str) -> type[Site]:
    """Return the class for one of `KINDS`. Importing it loads neither Dask nor Numba."""
    site: type[Site] = importlib.import_module(f"{__name__}.{kind}").SITE
    return site
