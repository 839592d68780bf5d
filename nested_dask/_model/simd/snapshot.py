"""Copies a function together with all that it refers to, as it stands now, and names the copy.

Compiled code holds the values that globals had when it was built. The copy fixes that moment
for the driver and its workers alike, and its digest tells when the code can be used again.
"""

import dis
import enum
import functools
import hashlib
import inspect
import types
import uuid
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_LIBRARIES = {"builtins", "cmath", "math", "numba", "numpy", "operator", "_operator", "scipy"}
_LIBRARIES |= {"random", "_random"}
_CONSTANTS = (bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype, type(None))
_PROCESS = uuid.uuid4().hex


@dataclass(frozen=True)
class Snapshot:
    """``portable`` is false if the digest names an object that only this process can tell."""

    function: Callable[..., Any]
    digest: str
    portable: bool


def take_snapshot(function: Callable[..., Any]) -> Snapshot:
    copier = _Copier()
    copy = copier.copy(function, ("__call__",))
    if isinstance(copy, types.SimpleNamespace):
        copy = vars(copy).get("__call__", function)
    return Snapshot(copy, copier.digest.hexdigest(), copier.portable)


def is_library(value: object) -> bool:
    """Say whether a value is a module, function or class that is for Numba to know, not for us."""
    if isinstance(value, types.ModuleType):
        home = value.__name__
    else:
        home = "numpy" if isinstance(value, np.ufunc) else getattr(value, "__module__", "")
        if not callable(value) or isinstance(value, types.MethodType) or hasattr(value, "nin"):
            return isinstance(value, np.ufunc)
    return str(home).partition(".")[0] in _LIBRARIES


def rebuild(
    function: types.FunctionType,
    convert: Callable[[Any], Any],
    announce: Callable[[types.FunctionType], object],
) -> None:
    """Copy a function with ``convert`` applied to its globals, closure and default arguments.

    ``announce`` is given the copy before it is filled in, so that recursion can refer to it.
    """
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    namespace = {"__name__": function.__module__, "__builtins__": __builtins__}
    copy = types.FunctionType(function.__code__, namespace, function.__name__, None, cells)
    copy.__qualname__ = function.__qualname__
    copy.__defaults__, copy.__kwdefaults__ = function.__defaults__, function.__kwdefaults__
    announce(copy)
    scope = function.__globals__
    for name in names_in(function.__code__)[0]:
        value = scope.get(name, function.__builtins__.get(name, _Undefined))
        if (value := convert(value)) is not _Undefined:
            namespace[name] = value
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        empty = original == types.CellType()
        cell.cell_contents = convert(None if empty else original.cell_contents)
    copy.__defaults__ = convert(function.__defaults__)
    if keywords := function.__kwdefaults__:
        copy.__kwdefaults__ = {name: convert(value) for name, value in keywords.items()}


class _Undefined:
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


def _meaning(constant: object) -> object:
    """Describe code by all that bears on its results: not its file, name or line numbers."""
    if isinstance(constant, frozenset):
        return sorted(map(repr, constant))
    if not isinstance(constant, types.CodeType):
        return constant
    code = constant
    counts = (code.co_argcount, code.co_kwonlyargcount, code.co_flags)
    names = (code.co_names, code.co_varnames, code.co_freevars, code.co_cellvars)
    return code.co_code, code.co_exceptiontable, counts, names, list(map(_meaning, code.co_consts))


class _Copier:
    def __init__(self) -> None:
        self.digest = hashlib.sha256()
        self.portable = True
        # Originals are kept beside their copies, so that no other object can take their ids.
        self._seen: dict[object, tuple[int, object, Any]] = {}

    def _note(self, *facts: object) -> None:
        self.digest.update(repr(facts).encode())

    def copy(self, value: Any, attributes: tuple[str, ...]) -> Any:
        """``attributes`` are those that the code which refers to the value may read from it."""
        if type(value).__module__.startswith("numba.") and hasattr(value, "py_func"):
            value = value.py_func
        if isinstance(value, _CONSTANTS):
            exact = value.tobytes() if isinstance(value, np.generic) else value
            self._note(type(value).__name__, getattr(value, "dtype", None), exact)
        elif isinstance(value, np.ndarray | list | tuple):
            return self._copy_sequence(value, attributes)
        elif isinstance(value, type):
            self._note_class(value)
        elif is_library(value):
            self._note(getattr(value, "__module__", None), getattr(value, "__name__", id(value)))
        else:
            return self._copy_once(value, attributes)
        return value

    def _copy_sequence(self, value: Any, attributes: tuple[str, ...]) -> Any:
        if isinstance(value, list) and all(isinstance(each, float | int) for each in value):
            value = np.array(value)
        if isinstance(value, np.ndarray):
            if type(value) not in (np.ndarray, np.memmap) or value.dtype.hasobject:
                return self._keep(value)
            array = np.array(value, order="C")
            self._note(array.dtype, array.shape)
            self.digest.update(array.reshape(-1).view(np.uint8).data)
            return array
        self._note(len(value), getattr(value, "_fields", None))
        items = [self.copy(each, attributes) for each in value]
        return type(value)(*items) if hasattr(value, "_fields") else tuple(items)

    def _note_class(self, value: type) -> None:
        self._note(value.__module__, value.__qualname__)
        if issubclass(value, enum.Enum):
            self._note([(name, each.value) for name, each in value.__members__.items()])
        elif hasattr(value, "_fields"):
            self._note(value._fields, getattr(value, "_field_defaults", None))
        elif not (is_library(value) or issubclass(value, BaseException) or value is _Undefined):
            self._keep(value)

    def _keep(self, value: object) -> object:
        self._note(_PROCESS, id(value))
        self.portable = False
        return value

    def _copy_once(self, value: Any, attributes: tuple[str, ...]) -> Any:
        key = id(value) if isinstance(value, types.FunctionType) else (id(value), attributes)
        if key in self._seen:
            self._note("again", self._seen[key][0])
            return self._seen[key][2]

        def announce(copy: Any) -> Any:
            self._seen[key] = len(self._seen), value, copy
            return copy

        if isinstance(value, types.FunctionType):
            self._note(_meaning(value.__code__))
            own = names_in(value.__code__)[1]
            rebuild(value, lambda each: self.copy(each, own), announce)
            return self._seen[key][2]
        if isinstance(value, types.MethodType):
            return self._copy_partial(value.__func__, (value.__self__,), {})
        if isinstance(value, functools.partial):
            return self._copy_partial(value.func, value.args, value.keywords)
        if not _holds_settings(value):
            return self._keep(value)
        present = [name for name in attributes if hasattr(value, name)]
        self._note(present)
        namespace = announce(types.SimpleNamespace())
        vars(namespace).update({n: self.copy(getattr(value, n), attributes) for n in present})
        return namespace

    def _copy_partial(self, function: Any, first: tuple[Any, ...], named: Mapping[str, Any]) -> Any:
        """Return a plain function in place of one with some arguments already given."""
        try:
            parameters = inspect.signature(functools.partial(function, *first, **named)).parameters
        except (TypeError, ValueError):
            return self._keep(functools.partial(function, *first, **named))
        code = getattr(getattr(function, "py_func", function), "__code__", None)
        attributes = names_in(code)[1] if code else ()
        values = {f"_{index}": each for index, each in enumerate((function, *first))}
        free = [name for name, each in parameters.items() if each.default is each.empty]
        passed = [*list(values)[1:], *free, *(f"{name}=_{name}_" for name in named)]
        values |= {f"_{name}_": each for name, each in named.items()}
        source = f"lambda {', '.join(free)}: _0({', '.join(passed)})"
        self._note(source)
        return eval(source, {name: self.copy(each, attributes) for name, each in values.items()})


def _holds_settings(value: object) -> bool:
    """Say whether a value is a user's module or object, whose attributes can be copied out."""
    if isinstance(value, types.ModuleType | types.SimpleNamespace):
        return True
    home = type(value).__module__.partition(".")[0]
    return home not in {*_LIBRARIES, "ctypes", "_cffi_backend"} and not isinstance(value, enum.Enum)
