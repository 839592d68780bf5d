"""The versions that a run's bits depend on."""

import importlib
import platform

LIBRARIES = ("nested_dask", "numpy", "numba")


def library_versions() -> dict[str, str]:
    """Return the versions that workers must share with the driver."""
    return {name: importlib.import_module(name).__version__ for name in LIBRARIES}


def all_versions() -> dict[str, str]:
    """Return the versions that a store records."""
    return {"python": platform.python_version(), **library_versions()}
