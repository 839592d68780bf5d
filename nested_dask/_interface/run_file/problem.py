"""A run file's problem, parameters and quantities: as a source, and then as a Problem.

The source holds all three, so a store finds its problem again whatever becomes of the file.
"""

import datetime
import inspect
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import nested_dask as nd
from nested_dask._errors import InputError
from nested_dask._interface.api.loading import find_object, split_name, users_code
from nested_dask._interface.api.sources import in_folder_of, is_model, quantity_of, unknown_problem
from nested_dask._schema import FLAG, NUMBER, TABLE, Schema, Value, check_table, is_number, matching
from nested_dask._types import Json

if TYPE_CHECKING:
    from nested_dask._model.problem import Problem

_ANYTHING = Value("given, since it has no default", lambda value: True)
_BY_ANNOTATION = {"float": NUMBER, "int": NUMBER, "bool": FLAG, "dict": TABLE}
_BY_ANNOTATION["str"] = matching(r"(?s).*", "text in quotes")


def source_in(tables: Json, path: Path) -> Json:
    """Return the source for a run file's checked tables."""
    name, parameters = _absolute(tables["problem"], path.parent), tables.get("parameters", {})
    if ":" not in name and name not in nd.problems.names():
        raise unknown_problem(name, str(path.parent))
    if ":" not in name and parameters:
        raise InputError(f"the built-in problem {name!r} takes no parameters")
    return {
        "run_file": str(path),
        "problem": name,
        "folder": str(path.parent),
        "parameters": _as_json(parameters),
        "quantities": tables.get("quantities", {}),
    }


def code_files(tables: Json) -> tuple[str, ...]:
    """Return the Python files that a run file names, as it names them."""
    functions = [value for _, kind, value in _entries(tables) if kind == "expectation"]
    places = (split_name(name)[0] for name in (tables["problem"], *functions))
    return tuple(place for place in places if place.endswith(".py"))


def problem_in(source: Json) -> "Problem":
    """Load a run file's problem."""
    found = found_in(source)
    if not isinstance(found, nd.Problem):
        raise InputError("the problem is only a model, so the run file needs a quantities table")
    return found


def found_in(source: Json) -> Any:
    """Return the problem, or a lone model. The code runs in the file's folder, for its paths."""
    load = partial(find_object, folder=source["folder"], loaded={})
    with in_folder_of(source):
        found = _found(source, load)
        quantities = {
            name: _quantity(name, kind, value, source, load)
            for name, kind, value in _entries(source)
        }
    if not quantities:
        return found
    model = found.model if isinstance(found, nd.Problem) else found
    entries = list(source["quantities"].values())
    is_nameless = len(entries) == 1 and not isinstance(entries[0], dict)
    return nd.Problem(model, quantities.popitem()[1] if is_nameless else quantities)


def _found(source: Json, load: Callable[[str], Any]) -> Any:
    name, parameters = source["problem"], source["parameters"]
    found = load(name) if ":" in name else nd.problems.get(name)
    if callable(found):
        found = _called(found, name, parameters)
    elif parameters:
        raise InputError(f"{name} takes no parameters; for that, make it a function of them")
    if not isinstance(found, nd.Problem) and not is_model(found):
        raise InputError(
            f"{name} gives a {type(found).__name__}; it must be an nd.Problem or a model, or a "
            f"function that returns one"
        )
    return found


def _called(function: Callable[..., Any], name: str, parameters: Json) -> Any:
    check_table(parameters, _keys_of(function, parameters), "parameters.")
    with users_code(f"{name} failed"):
        return function(**parameters)


def _keys_of(function: Callable[..., Any], given: Json) -> Schema:
    """Return the parameters that a function takes, typed as far as its signature tells."""
    keys: dict[str, Value] = {}
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is parameter.VAR_KEYWORD:
            keys = dict.fromkeys(given, _ANYTHING) | keys
        elif parameter.kind is not parameter.VAR_POSITIONAL:
            annotation = getattr(parameter.annotation, "__name__", parameter.annotation)
            wanted = _BY_ANNOTATION.get(str(annotation), _ANYTHING)
            if parameter.annotation is parameter.empty and is_number(parameter.default):
                wanted = Value("a number", lambda value: not isinstance(value, str | bool))
            keys[name] = wanted.required() if parameter.default is parameter.empty else wanted
    if given and not keys:
        raise InputError(f"the problem's function takes no parameters; got {', '.join(given)}")
    return keys


def _entries(tables: Json) -> list[tuple[str, str, Any]]:
    """Return each quantity's name, kind and argument. ``kind = argument`` is named for its kind."""
    return [
        (name, *(next(iter(entry.items())) if isinstance(entry, dict) else (name, entry)))
        for name, entry in tables.get("quantities", {}).items()
    ]


def _quantity(name: str, kind: str, value: Any, source: Json, load: Callable[[str], Any]) -> Any:
    try:
        if kind == "value_of_information":
            return nd.ValueOfInformation()
        if kind != "expectation":
            return quantity_of(kind, value)
        if ":" not in value and ":" not in source["problem"]:
            raise InputError('name the function with its file, as in "payoffs.py:call"')
        own = value if ":" in value else f"{split_name(source['problem'])[0]}:{value}"
        return nd.Expectation(load(_absolute(own, Path(source["folder"]))))
    except InputError as error:
        raise InputError(f"quantities.{name}: {error}") from None


def _absolute(name: str, folder: Path) -> str:
    place, attribute = split_name(name)
    if not place.endswith(".py"):
        return name
    return f"{os.path.abspath(folder / os.path.expanduser(place))}:{attribute}"


def _as_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_json(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_as_json, value))
    return value.isoformat() if isinstance(value, datetime.date | datetime.time) else value
