"""Copies a function together with all that it refers to, as it stands now, and names the copy.

Compiled code holds the values that globals had when it was built. The copy fixes that moment
for the driver and its workers alike, and its digest tells when the code can be used again.
"""

import contextlib
import enum
import functools
import hashlib
import inspect
import pickle
import types
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nested_dask._simd.frontend.references import (
    LIBRARIES,
    Reads,
    Undefined,
    is_jitted,
    is_library,
    normal_law,
    reads_of,
    rebuild,
)

_CONSTANTS = (bool, int, float, complex, str, bytes, range, slice, np.generic, np.dtype, type(None))
# Past these, a function has led into some library, which Numba will refuse in any case.
_MOST_OBJECTS, _DEEPEST = 2000, 60
_PROCESS = uuid.uuid4().hex


class NumberList(np.ndarray[Any, Any]):
    """A user's list of numbers, as an array, since Numba cannot read a global list."""


@dataclass(frozen=True)
class Snapshot:
    """``portable`` is false if the digest names an object that only this process can tell."""

    function: Callable[..., Any]
    digest: str
    portable: bool

    def __reduce__(self) -> tuple[Any, ...]:
        """Plain pickle would look for the copied functions by name, and find the originals."""
        import cloudpickle

        return _unpickle, (cloudpickle.dumps(self.function), self.digest, self.portable)


def _unpickle(function: bytes, digest: str, portable: bool) -> Snapshot:
    return Snapshot(pickle.loads(function), digest, portable)


def take_snapshot(function: Callable[..., Any]) -> Snapshot:
    copier = _Copier()
    copy = copier.copy(function, Reads())
    return Snapshot(copy, copier.digest.hexdigest(), copier.portable)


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
        self._depth = 0
        # Originals are kept beside their copies, so that no other object can take their ids.
        self._seen: dict[object, tuple[int, object, Any]] = {}

    def _note(self, *facts: object) -> None:
        self.digest.update(repr(facts).encode())

    def copy(self, value: Any, attributes: Reads) -> Any:
        """``attributes`` are those that the code which refers to the value may read from it."""
        if self._depth > _DEEPEST or len(self._seen) > _MOST_OBJECTS:
            return self._keep(value)
        self._depth += 1
        copy = self._copy(value, attributes)
        self._depth -= 1
        return copy

    def _copy(self, value: Any, attributes: Reads) -> Any:
        if is_jitted(value):
            value = value.py_func
        if isinstance(value, list) and all(isinstance(each, float | int) for each in value):
            value = np.array(value).view(NumberList)
        if isinstance(value, np.ndarray | np.void):
            return self._copy_array(value)
        if isinstance(value, list | tuple):
            self._note(len(value), getattr(value, "_fields", None))
            items = [self.copy(each, attributes) for each in value]
            return value._make(items) if hasattr(value, "_make") else tuple(items)
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            self._note(list(value))
            return {key: self.copy(each, attributes) for key, each in value.items()}
        if (facts := _identity(value)) is not None:
            self._note(facts)
            return value
        return self._copy_once(value, attributes)

    def _copy_array(self, value: Any) -> Any:
        if value.dtype.hasobject:
            return self._keep(value)
        self._note(type(value).__name__, value.dtype, value.shape)
        self.digest.update(value.tobytes())
        return value.copy()

    def _keep(self, value: object) -> object:
        self._note(_PROCESS, id(value))
        self.portable = False
        return value

    def _copy_once(self, value: Any, attributes: Reads) -> Any:
        key = id(value) if isinstance(value, types.FunctionType) else (id(value), attributes)
        if key in self._seen:
            self._note("again", self._seen[key][0])
            return self._seen[key][2]

        def announce(copy: Any) -> Any:
            self._seen[key] = len(self._seen), value, copy
            return copy

        if isinstance(value, types.FunctionType):
            self._note(_meaning(value.__code__))
            own = reads_of(value)
            rebuild(value, lambda each: self.copy(each, own), announce)
            return self._seen[key][2]
        if isinstance(value, types.MethodType):
            return self._copy_partial(value.__func__, (value.__self__,), {})
        if isinstance(value, functools.partial):
            return self._copy_partial(value.func, value.args, value.keywords)
        if not _holds_settings(value):
            return self._keep(value)
        if callable(value) and not _read_attributes(value, attributes.own):
            method = value.__call__
            return self.copy(method, Reads()) if inspect.ismethod(method) else self._keep(value)
        present = _read_attributes(value, attributes.with_helpers)
        self._note(list(present))
        namespace = announce(types.SimpleNamespace())
        vars(namespace).update({key: self.copy(each, attributes) for key, each in present.items()})
        return namespace

    def _copy_partial(self, function: Any, first: tuple[Any, ...], named: Mapping[str, Any]) -> Any:
        """Return a plain function in place of one with some arguments already given."""
        try:
            parameters = inspect.signature(functools.partial(function, *first, **named)).parameters
        except (TypeError, ValueError):
            return self._keep(functools.partial(function, *first, **named))
        attributes, known = reads_of(function), not is_library(function)
        # Numba may not know all the optional parameters of a library's function.
        free = [each for each in parameters.values() if known or each.default is each.empty]
        source, values = _forwarding(function, first, named, free)
        self._note(source)
        return eval(source, {name: self.copy(each, attributes) for name, each in values.items()})


def _forwarding(
    function: Any, first: tuple[Any, ...], named: Mapping[str, Any], free: list[inspect.Parameter]
) -> tuple[str, dict[str, Any]]:
    """Return the source of a lambda that passes on its arguments with these, and its globals."""
    values = {f"_{index}": each for index, each in enumerate((function, *first))}
    defaults = {each.name: each.default for each in free if each.default is not each.empty}
    heads = [each.name for each in free if each.name not in defaults]
    heads += [f"{name}=_{name}_" for name in defaults]
    passed = list(values)[1:]
    passed += [f"{p.name}={p.name}" if p.kind is p.KEYWORD_ONLY else p.name for p in free]
    passed += [f"{name}=_{name}_" for name in named if name not in defaults]
    values |= {f"_{name}_": each for name, each in {**named, **defaults}.items()}
    return f"lambda {', '.join(heads)}: _0({', '.join(passed)})", values


def _identity(value: Any) -> object:
    """Describe a value that needs no copy, in terms that hold in any process, or return None."""
    if isinstance(value, _CONSTANTS):
        return type(value).__name__, value.tobytes() if isinstance(value, np.generic) else 0, value
    if isinstance(value, enum.Enum):
        return _identity(type(value)), value.name
    if (law := normal_law(value)) is not None:
        return law
    if not (is_library(value) or isinstance(value, type)):
        return None
    name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if is_library(value) or value is Undefined:
        return name
    if issubclass(value, enum.Enum):
        return name, [(key, each.value) for key, each in value.__members__.items()]
    if hasattr(value, "_fields"):
        return name, value._fields, getattr(value, "_field_defaults", None)
    return name if issubclass(value, BaseException) else None


def _read_attributes(value: object, names: tuple[str, ...]) -> dict[str, Any]:
    found = {}
    for name in names:
        # The name may be meant for another object. If not, Numba reports it as missing.
        with contextlib.suppress(Exception):
            found[name] = getattr(value, name)
    if isinstance(value, type):  # Its constants can be used, but not its instances' methods.
        return {name: each for name, each in found.items() if not callable(each)}
    return found


def _holds_settings(value: object) -> bool:
    """Say whether a value is a user's module, class or object, whose attributes can be copied."""
    if isinstance(value, types.ModuleType | types.SimpleNamespace) or type(value) is type:
        return True
    home = type(value).__module__.partition(".")[0]
    return home not in {*LIBRARIES, "ctypes", "_cffi_backend"} and not hasattr(value, "__getitem__")
