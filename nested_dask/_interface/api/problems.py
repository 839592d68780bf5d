"""Loading the problem that a source names. This runs the code in its file or module."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from nested_dask import problems
from nested_dask._errors import InputError
from nested_dask._interface.api.loading import find_object, users_code
from nested_dask._interface.api.quantities import QuantityMaker
from nested_dask._interface.api.sources import (
    QuantityEntry,
    Source,
    quantity_entries,
)
from nested_dask._interface.run_file.keys import BASE
from nested_dask._interface.run_file.spelling import fitted
from nested_dask._model.base import NestedModel
from nested_dask._model.comparison.stack import ModelStack
from nested_dask._model.names import Names
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import Quantity
from nested_dask._model.scenarios import Scenarios
from nested_dask._schema import FLAG, NUMBER, TABLE, Value, check_table, is_number, matching
from nested_dask._types import Json

_ANYTHING = Value("given, since it has no default", lambda value: True)
_BY_ANNOTATION = {"float": NUMBER, "int": NUMBER, "bool": FLAG, "dict": TABLE}
_BY_ANNOTATION["str"] = matching(r"(?s).*", "text in quotes")


def find_problem(source: Source) -> Problem:
    """Load a problem, with the command line's quantities if there are any."""
    name, load = source.problem, partial(find_object, folder=source.folder, loaded={})
    if source.run_file:
        found = _in_run_file(source, load)
    else:
        found = load(name) if ":" in name else problems.get(name)
    model = found.model if isinstance(found, Problem) else found
    quantities = _from_options(source, _columns_of(model), load)
    if isinstance(found, Problem) and not quantities:
        return found
    if not isinstance(found, Problem) and not (quantities and isinstance(found, NestedModel)):
        raise InputError(
            f"{name} is a {type(found).__name__}; it must be an nd.Problem(model, quantity), or a "
            f"model with --quantile, --shortfall or --exceedance"
            + ". Only a run file can name a function that makes one"
            * callable(found)
        )
    return Problem(model, quantities if len(quantities) > 1 else quantities.popitem()[1])


def _columns_of(model: object) -> Names:
    """Return the names of a model's columns, which in a comparison are the first model's."""
    return next(iter(model._members.values())).names if isinstance(model, NestedModel) else None


def _from_options(
    source: Source, columns: Names, load: Callable[[str], Any]
) -> dict[str, Quantity]:
    maker, quantities, keywords = QuantityMaker(source, columns, load), {}, source.keywords or {}
    if keywords and not source.options:
        raise InputError(f"--{next(iter(keywords))} needs --quantile, --shortfall or --exceedance")
    if "tail" in keywords and "shortfall" not in source.options:
        raise InputError("--tail is only for --shortfall")
    for kind, values in source.options.items():
        own = {
            key: value for key, value in keywords.items() if key != "tail" or kind == "shortfall"
        }
        entry = QuantityEntry(kind, kind, values[0] if len(values) == 1 else values, own)
        quantities[kind] = maker.make(entry, {})
    return quantities


def submitted_problem(source: Source) -> Problem:
    """Load the problem of a run file that has no command line to give it quantities."""
    found = _in_run_file(source, partial(find_object, folder=source.folder, loaded={}))
    if not isinstance(found, Problem):
        raise InputError("the problem is only a model, so the run file needs a quantities table")
    return found


def _in_run_file(source: Source, load: Callable[[str], Any]) -> Problem | NestedModel:
    quantities: dict[str, Quantity] = {}
    with source.in_folder():
        found = _compared(source, load) if source.compare else _with_parameters(source, load)
        model = found.model if isinstance(found, Problem) else found
        maker = QuantityMaker(source, _columns_of(model), load)
        for entry in quantity_entries(source.quantities):
            try:
                quantities[entry.name] = maker.make(entry, quantities)
            except InputError as error:
                raise InputError(f"quantities.{entry.name}: {error}") from None
    if not source.quantities:
        return found
    first, *others = source.quantities.values()
    is_nameless = not others and not isinstance(first, dict)
    return Problem(model, quantities.popitem()[1] if is_nameless else quantities)


def _compared(source: Source, load: Callable[[str], Any]) -> Problem | NestedModel:
    """Return the comparison of the problem as it stands with each change to its parameters."""
    base, models = _with_parameters(source, load), {}
    unchanged: Json = {BASE: {}}
    for name, changes in (unchanged | (source.compare or {})).items():
        given, scenarios = (source.parameters or {}) | changes, source.scenarios
        if scenarios:
            scenarios = scenarios | given.pop("scenarios", {})
        changed = replace(source, parameters=given, scenarios=scenarios)
        found = _with_parameters(changed, load, f"compare.{name}.") if changes else base
        if not source.quantities and not source.options and _asked(found) != _asked(base):
            raise InputError(f"compare.{name} changes the quantity; it may change only the model")
        # At once, since the next call may set the globals that this model reads.
        models[name] = (found.model if isinstance(found, Problem) else found)._frozen()
    stack = ModelStack(models)
    return Problem(stack, base.quantity) if isinstance(base, Problem) else stack


def _asked(found: Problem | NestedModel) -> dict[str, Json]:
    quantities = found.quantities if isinstance(found, Problem) else {}
    return {name: quantity._describe() for name, quantity in quantities.items()}


def _with_parameters(
    source: Source, load: Callable[[str], Any], table: str = "parameters."
) -> Problem | NestedModel:
    name, given = source.problem, source.parameters or {}
    found = load(name) if ":" in name else problems.get(name)
    if source.scenarios:
        given = given | {"scenarios": _scenarios_for(found, name, source.scenarios)}
    if callable(found):
        keys = _keys_of(found, given)
        given = {key: fitted(value, keys.get(key, _ANYTHING)) for key, value in given.items()}
        check_table(given, keys, table)
        with users_code(f"{name} failed"):
            found = found(**given)
    elif given:
        raise InputError(f"{name} takes no parameters; for that, make it a function of them")
    if not isinstance(found, Problem | NestedModel):
        raise InputError(
            f"{name} gives a {type(found).__name__}; it must be an nd.Problem or a model, or a "
            f"function that returns one"
        )
    return found


def _scenarios_for(function: Any, name: str, table: Json) -> Scenarios:
    if not callable(function) or "scenarios" not in _keys_of(function, {}):
        raise InputError(
            f"{name} cannot take the scenarios table; make it a function with an argument "
            "called scenarios, and use that as the model's outer"
        )
    return Scenarios(table["file"], **{key: table[key] for key in table.keys() - {"file"}})


def _keys_of(function: Callable[..., Any], given: Json) -> dict[str, Value]:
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
