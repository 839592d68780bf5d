"""What a Python function refers to, and how to copy it with those references replaced."""

import builtins
import dis
import functools
import inspect
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

LIBRARIES = {"builtins", "cmath", "math", "numba", "numpy", "operator", "_operator", "scipy"}
LIBRARIES |= {"random", "_random"}


def is_library(value: object) -> bool:
    """Say whether a value is a module, function or class that is for Numba to know, not for us."""
    if isinstance(value, types.ModuleType):
        home = value.__name__
    elif isinstance(value, np.ufunc):
        home = "numpy"
    elif isinstance(value, type) or (inspect.isroutine(value) and not inspect.ismethod(value)):
        home = getattr(value, "__module__", "")
    else:
        return False
    return str(home).partition(".")[0] in LIBRARIES


class NormalLaw(NamedTuple):
    mean: float
    deviation: float
    method: str


def normal_law(value: Any) -> NormalLaw | None:
    """Describe ``scipy.stats.norm``, a frozen one, or a method of either, without importing it."""
    owner: Any
    owner, method = (value.__self__, value.__name__) if inspect.ismethod(value) else (value, "")
    if not str(type(owner).__module__).startswith("scipy.stats"):
        return None
    family = getattr(owner, "dist", owner)
    if type(family).__name__ != "norm_gen" or np.ndim(mean := owner.mean()):
        return None
    return NormalLaw(float(mean), float(owner.std()), method)


def rebuild(
    function: types.FunctionType,
    convert: Callable[[Any], Any],
    announce: Callable[[types.FunctionType], object],
) -> None:
    """Copy a function with ``convert`` applied to its globals, closure and default arguments.

    ``announce`` is given the copy before it is filled in, so that recursion can refer to it.
    """
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    namespace = {"__name__": function.__module__, "__builtins__": builtins}
    copy = types.FunctionType(function.__code__, namespace, function.__name__, None, cells)
    copy.__qualname__ = function.__qualname__
    copy.__defaults__, copy.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
    announce(copy)
    scope = function.__globals__
    for name in names_in(function.__code__)[0]:
        value = scope.get(name, vars(builtins).get(name, Undefined))
        if (value := convert(value)) is not Undefined:
            namespace[name] = value
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        cell.cell_contents = convert(_contents(original))
    copy.__defaults__ = convert(function.__defaults__)
    if keywords := function.__kwdefaults__:
        copy.__kwdefaults__ = {name: convert(value) for name, value in keywords.items()}


class Reads(NamedTuple):
    """The attributes that a function reads, and those that it or any of its helpers do."""

    own: tuple[str, ...] = ()
    with_helpers: tuple[str, ...] = ()


def reads_of(function: object) -> Reads:
    """An object that is passed to a helper needs the attributes that the helper reads."""
    found: dict[types.FunctionType, tuple[str, ...]] = {}
    waiting = [function]
    while waiting:
        each = waiting.pop()
        each = each.py_func if is_jitted(each) else each  # type: ignore[attr-defined]
        if isinstance(each, types.FunctionType) and each not in found and not is_library(each):
            scoped, found[each] = names_in(each.__code__)
            waiting += [each.__globals__.get(name) for name in scoped]
            waiting += map(_contents, each.__closure__ or ())
    own = next(iter(found.values()), ())
    return Reads(own, tuple(sorted(set().union(*found.values()))))


def is_jitted(value: object) -> bool:
    return type(value).__module__.startswith("numba.") and hasattr(value, "py_func")


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # Not yet assigned.
        return None


class Undefined:
    """Stands for a global that has no value."""


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


@functools.lru_cache(maxsize=1024)
def names_in(code: types.CodeType) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Return the globals and the attributes that code reads."""
    steps = [step for each in _codes(code) for step in dis.get_instructions(each)]
    scoped = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    dotted = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    return tuple(sorted(scoped)), tuple(sorted(dotted))
