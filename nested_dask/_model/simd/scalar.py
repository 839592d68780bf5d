"""Compiles a user's function with Numba, to scalar LLVM IR."""

import contextlib
import inspect
import math
import random
import re
import types
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from nested_dask._errors import ModelError
from nested_dask._model.simd import numba_types
from nested_dask._model.simd.numba_types import POINTER, REAL, Row, members, reader, write_floats
from nested_dask._model.simd.snapshot import is_library, names_in, rebuild

# Numba's own machine code is never run, so it need not spend time on it, nor vectorise it.
_OPTIONS = {
    "error_model": "numpy",
    "boundscheck": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_dbg_optnone": True,
}
_GENERATORS = (random.Random, np.random.RandomState, np.random.Generator)
_SCIPY_SPECIAL = {
    "erf": lambda x: math.erf(x),
    "erfc": lambda x: math.erfc(x),
    "expit": lambda x: 1.0 / (1.0 + math.exp(-x)),
    "ndtr": lambda x: 0.5 * math.erfc(x * -(0.5**0.5)),
}


@dataclass(frozen=True)
class Scalar:
    """LLVM IR in which ``symbol(y, z, out)`` has Numba's calling convention."""

    text: str
    symbol: str
    returns: Any


class _RandomError(Exception):
    """The function draws random numbers of its own."""


def compile_scalar(role: str, function: Callable[..., Any], y_type: Any, normals: int) -> Scalar:
    """Compile ``function(z)``, or ``function(y, z)`` if there is a ``y_type``."""
    z_type = Row("z", normals)
    arguments = (z_type,) if y_type is None else (y_type, z_type)
    _check_signature(role, function, len(arguments))
    with _numba_settings(), _explained(role):
        jitted = _Jitter().convert(function, ())
        context = numba.core.registry.cpu_target.typing_context
        context.refresh()
        call = context.resolve_function_type(numba.typeof(jitted), arguments, {})
        returns = numba.types.unliteral(call.return_type)
        _check_result(role, returns)
        entry = _entry(jitted, y_type, z_type)
        entry.compile((POINTER,) * 3)
    (compiled,) = entry.overloads.values()
    return Scalar(compiled.library.get_llvm_str(), compiled.fndesc.llvm_func_name, returns)


def _entry(jitted: Any, y_type: Any, z_type: Row) -> Any:
    read_y, read_z = reader(y_type), reader(z_type)

    def outer(y: Any, z: Any, out: Any) -> None:
        write_floats(out, jitted(read_z(z)))

    def inner(y: Any, z: Any, out: Any) -> None:
        write_floats(out, jitted(read_y(y), read_z(z)))

    return numba.jit(nopython=True, **_OPTIONS)(outer if y_type is None else inner)


def _check_signature(role: str, function: Callable[..., Any], count: int) -> None:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        wanted = "outer(g)" if role == "outer" else "inner(y, z)"
        raise ModelError(
            f"{role} cannot be called as {wanted}. A CompiledModel takes scalar functions of "
            "standard normals; for outer(rng, n) and inner(rng, y, k), use Model."
        ) from None


def _check_result(role: str, returns: Any) -> None:
    kinds = members(returns)
    if not kinds or not all(isinstance(kind, REAL) for kind in kinds):
        raise ModelError(
            f"{role} must return a float or a tuple of floats, on every path; it returns {returns}."
        )


@contextlib.contextmanager
def _numba_settings() -> Iterator[None]:
    """Override what the environment can switch off, while no other thread is compiling."""
    with global_compiler_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        numba.config.reload_config()
        before = numba.config.BOUNDSCHECK, numba.config.DISABLE_JIT
        numba.config.BOUNDSCHECK, numba.config.DISABLE_JIT = None, 0
        try:
            yield
        finally:
            numba.config.BOUNDSCHECK, numba.config.DISABLE_JIT = before


@contextlib.contextmanager
def _explained(role: str) -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except _RandomError:
        name = "g" if role == "outer" else "z"
        raise ModelError(
            f"{role} draws its own random numbers, which no seed can repeat. Use the standard "
            f"normals {name}[0], {name}[1], ... and set {role}_dim to their number, or use Model."
        ) from None
    except Exception as error:  # Numba lets errors of many classes through.
        raise ModelError(
            f"{role} cannot be compiled by Numba: {_reason(error)}. Keep to numbers, tuples, "
            "arrays, math and numpy, or use Model, which runs any Python."
        ) from None


def _reason(error: Exception) -> str:
    """Pick the cause and its place from Numba's long message."""
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    lines = [line.strip() for line in text.splitlines()]
    lines = [line for line in lines if line and not line.startswith("Failed in ")]
    reason = lines[0] if lines else type(error).__name__
    if reason.startswith("No implementation of function"):
        reason = "there is no " + "".join(line[4:] for line in lines[1:2] if line[:4] == ">>> ")
    place = re.search(r'File "([^"]+)", line (\d+)', text)
    where = f" ({place[1]}, line {place[2]})" if place else ""
    return reason[:200].rstrip(".:") + where


class _Jitter:
    """Turns a snapshot's functions into Numba's, and its namespaces into modules."""

    def __init__(self) -> None:
        self._done: dict[int, Any] = {}

    def convert(self, value: Any, attributes: tuple[str, ...]) -> Any:
        if id(value) in self._done:
            return self._done[id(value)]
        if _is_random(value) or (value is np and "random" in attributes):
            raise _RandomError
        if value is max or value is min:
            return numba_types.greatest if value is max else numba_types.least
        if isinstance(value, np.ufunc) and value.__name__ in _SCIPY_SPECIAL:
            return self.convert(_SCIPY_SPECIAL[value.__name__], ())
        if isinstance(value, types.FunctionType) and not is_library(value):
            return self._convert_function(value)
        if isinstance(value, types.SimpleNamespace):
            module = self._done[id(value)] = types.ModuleType("settings")
            return self._fill(module, vars(value), attributes)
        if isinstance(value, types.ModuleType) and value.__name__ in ("scipy", "scipy.special"):
            used = {name: getattr(value, name) for name in attributes if hasattr(value, name)}
            return self._fill(types.ModuleType(value.__name__), used, attributes)
        if type(value) is tuple:
            return tuple(self.convert(each, attributes) for each in value)
        return value

    def _fill(self, module: Any, values: dict[str, Any], attributes: tuple[str, ...]) -> Any:
        vars(module).update({name: self.convert(each, attributes) for name, each in values.items()})
        return module

    def _convert_function(self, function: types.FunctionType) -> Any:
        def announce(copy: types.FunctionType) -> None:
            self._done[id(function)] = numba.jit(nopython=True, **_OPTIONS)(copy)

        attributes = names_in(function.__code__)[1]
        rebuild(_all_positional(function), lambda each: self.convert(each, attributes), announce)
        return self._done[id(function)]


def _all_positional(function: types.FunctionType) -> types.FunctionType:
    """Make keyword-only parameters ordinary ones, since Numba binds them wrongly."""
    code = function.__code__
    if not code.co_kwonlyargcount or code.co_flags & inspect.CO_VARARGS:
        return function
    count = code.co_argcount + code.co_kwonlyargcount
    named = map((function.__kwdefaults__ or {}).get, code.co_varnames[code.co_argcount : count])
    defaults = (*(function.__defaults__ or ()), *named)
    code = code.replace(co_argcount=count, co_kwonlyargcount=0)
    return types.FunctionType(code, function.__globals__, None, defaults, function.__closure__)


def _is_random(value: object) -> bool:
    if isinstance(value, types.ModuleType):
        return value.__name__ in ("random", "numpy.random")
    return isinstance(getattr(value, "__self__", value), _GENERATORS) or (
        callable(value) and str(getattr(value, "__module__", "")).startswith("numpy.random")
    )
