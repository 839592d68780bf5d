"""Finding a problem from its name, and recording how, so that a run can find it again.

A *source* is JSON: ``problem`` is the name, ``folder`` is where a module was looked for, and
``quantile``, ``shortfall`` and ``exceedance`` list the quantities that replace the problem's own.
A run file's source has more: see `run_file.problem`.
"""

import os
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, chdir, nullcontext
from typing import TYPE_CHECKING, Any

import nested_dask as nd
from nested_dask._errors import InputError, unknown_name
from nested_dask._interface.api.loading import find_object, split_name
from nested_dask._types import Json

if TYPE_CHECKING:
    from nested_dask._model.problem import Problem

QUANTITY_OPTIONS = ("quantile", "shortfall", "exceedance")
_CLASSES = {
    "exceedance": "Exceedance",
    "cdf": "Cdf",
    "density": "Density",
    "quantile": "Quantile",
    "shortfall": "ExpectedShortfall",
}


def source_of(name: str, **quantities: Sequence[float]) -> Json:
    """Return the source for a PROBLEM on the command line. It works from any folder."""
    place, attribute = split_name(name)
    if name.lower().endswith(".toml"):
        from nested_dask._interface.run_file.reader import read_run_file

        source = read_run_file(name).source
    elif place.endswith(".py"):
        source = {"problem": f"{os.path.abspath(os.path.expanduser(place))}:{attribute}"}
    elif ":" in name:
        source = {"problem": name, "folder": os.getcwd()}
    elif name in nd.problems.names():
        source = {"problem": name}
    else:
        raise unknown_problem(name)
    return source | {option: list(values) for option, values in quantities.items() if values}


def unknown_problem(name: str, folder: str = ".") -> InputError:
    """Return the error for a name that is not built in, with what it may have been meant for."""
    path = os.path.join(folder, name)
    if os.path.isfile(f"{path}.py"):
        return InputError(f"unknown problem {name!r}; did you mean {name + '.py'!r}?")
    if os.path.isfile(os.path.join(path, "zarr.json")):
        return InputError(
            f"{name} is a store, not a problem; nested-dask resume carries on with it"
        )
    if "." in name.rstrip(".") or "/" in name:
        return InputError(
            f"unknown problem {name!r}; give file.py:name, package.module:name or a built-in name"
        )
    return unknown_name("problem", name, nd.problems.names())


def built_in_source(problem: "Problem") -> Json:
    """Return the source of a problem that is a built-in one, or else nothing."""
    for name in nd.problems.names():
        module = sys.modules.get(f"nested_dask.problems._{name.replace('-', '_')}")
        if module and module.model is problem.model and module.quantity is problem.quantity:
            return {"problem": name}
    return {}


def find_problem(source: Json) -> "Problem":
    """Load the problem that a source names. This runs the code in its file or module."""
    name = source["problem"]
    if "run_file" in source:
        from nested_dask._interface.run_file.problem import found_in

        found = found_in(source)
    else:
        found = find_object(name, source.get("folder")) if ":" in name else nd.problems.get(name)
    quantities = {
        option: quantity_of(option, values[0] if len(values) == 1 else values)
        for option in QUANTITY_OPTIONS
        if (values := source.get(option))
    }
    if isinstance(found, nd.Problem) and not quantities:
        return found
    if not isinstance(found, nd.Problem) and not (quantities and is_model(found)):
        raise InputError(
            f"{name} is a {type(found).__name__}; it must be an nd.Problem(model, quantity), or a "
            f"model with --quantile, --shortfall or --exceedance"
            + ". Only a run file can name a function that makes one"
            * callable(found)
        )
    model = found.model if isinstance(found, nd.Problem) else found
    return nd.Problem(model, quantities if len(quantities) > 1 else quantities.popitem()[1])


def quantity_of(kind: str, numbers: float | Sequence[float]) -> Any:
    """Return a quantity by the word that options and run files have for it."""
    return getattr(nd, _CLASSES[kind])(numbers)


def in_folder_of(source: Json) -> AbstractContextManager[None]:
    """Work in a run file's folder, where the paths in its problem's code start."""
    is_there = "run_file" in source and os.path.isdir(source["folder"])
    return chdir(source["folder"]) if is_there else nullcontext()


def is_model(found: object) -> bool:
    from nested_dask._model.base import NestedModel

    return isinstance(found, NestedModel)
