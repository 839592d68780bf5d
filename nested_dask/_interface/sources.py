"""Finding a problem from its name, and recording how, so that a run can find it again.

A *source* is JSON: ``problem`` is the name, ``folder`` is where a module was looked for, and
``quantile``, ``shortfall`` and ``exceedance`` list the quantities that replace the problem's own.
A run file's source has more: see `run_file.problem`.
"""

import difflib
import importlib
import importlib.util
import os
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import nested_dask as nd
from nested_dask._errors import InputError, ModelError, NestedDaskError, unknown_name
from nested_dask._types import Json

if TYPE_CHECKING:
    from nested_dask._model.problem import Problem

_QUANTITIES = {"quantile": "Quantile", "shortfall": "ExpectedShortfall", "exceedance": "Exceedance"}


def source_of(name: str, **quantities: Sequence[float]) -> Json:
    """Return the source for a PROBLEM on the command line. It works from any folder."""
    place, attribute = split_name(name)
    if name.lower().endswith(".toml"):
        from nested_dask._interface.run_file.reading import read_run_file

        source = read_run_file(name).source
    elif place.endswith(".py"):
        source = {"problem": f"{os.path.abspath(os.path.expanduser(place))}:{attribute}"}
    elif ":" in name:
        source = {"problem": name, "folder": os.getcwd()}
    elif name in nd.problems.names():
        source = {"problem": name}
    else:
        raise unknown_name("problem", name, nd.problems.names())
    return source | {option: list(values) for option, values in quantities.items() if values}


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
        option: getattr(nd, kind)(values[0] if len(values) == 1 else values)
        for option, kind in _QUANTITIES.items()
        if (values := source.get(option))
    }
    if isinstance(found, nd.Problem) and not quantities:
        return found
    if not isinstance(found, nd.Problem) and not (quantities and is_model(found)):
        raise InputError(
            f"{name} is a {type(found).__name__}; it must be an nd.Problem(model, quantity), or a "
            f"model with --quantile, --shortfall or --exceedance"
        )
    model = found.model if isinstance(found, nd.Problem) else found
    return nd.Problem(model, quantities if len(quantities) > 1 else quantities.popitem()[1])


def split_name(name: str) -> tuple[str, str]:
    if name.endswith(".py") or ":" not in name:
        return name, "problem"
    place, _, attribute = name.rpartition(":")
    return place, attribute


def is_model(found: object) -> bool:
    from nested_dask._model.base import NestedModel

    return isinstance(found, NestedModel)


def find_object(name: str, folder: str | None, loaded: dict[str, Any] | None = None) -> Any:
    """Return what ``place:name`` names. A place that is among the ``loaded`` is not run again."""
    place, attribute = split_name(name)
    loaded = {} if loaded is None else loaded
    try:
        if place not in loaded:
            is_file = place.endswith(".py")
            loaded[place] = _run_file(Path(place)) if is_file else _import(place, folder)
        module = loaded[place]
    except NestedDaskError:
        raise
    except Exception as error:
        report = traceback.TracebackException.from_exception(error)
        ours = (__file__, "<frozen", importlib.__file__)
        report.stack[:] = [frame for frame in report.stack if not frame.filename.startswith(ours)]
        raise ModelError(
            f"{place} cannot be loaded\n{''.join(report.format()).rstrip()}"
        ) from error
    if not hasattr(module, attribute):
        names = [key for key, item in vars(module).items() if isinstance(item, nd.Problem)]
        names += difflib.get_close_matches(attribute, vars(module).keys() - {*names}, n=1)
        if not names:
            raise InputError(f"{place} has no {attribute!r}, and defines no nd.Problem")
        raise unknown_name(f"name in {place}:", attribute, names)
    return getattr(module, attribute)


def _import(name: str, folder: str | None) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise InputError(f"{name!r} is neither a .py file nor the name of a module")
    if folder is not None and folder not in sys.path:
        sys.path.insert(0, folder)
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            raise InputError(f"there is no module {name!r}; for a file, use file.py:name") from None
        raise


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"there is no file {path}")
    # As under `python file.py`, it can import its neighbours.
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    name = path.stem.replace(".", "_")
    if name in sys.modules or name in sys.stdlib_module_names:
        name = f"_problem_in_{name}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # From the text: cached bytecode can miss an edit made within the same second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
