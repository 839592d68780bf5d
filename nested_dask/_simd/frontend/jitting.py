"""Turns the functions of a snapshot into Numba's, with stand-ins for what Numba lacks."""

import inspect
import math
import random
import types
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba.cpython import mathimpl
from numba.extending import overload

from nested_dask._simd.frontend.extremes import greatest, least
from nested_dask._simd.frontend.numba_types import REAL, Settings
from nested_dask._simd.frontend.pipeline import jit
from nested_dask._simd.frontend.references import is_library, names_in, rebuild
from nested_dask._simd.frontend.scipy_functions import stand_in

_GENERATORS = (random.Random, np.random.RandomState, np.random.Generator)


class OwnRandomnessError(Exception):
    """The function draws random numbers of its own."""


def jit_all(function: Callable[..., Any]) -> Any:
    """Return Numba's form of a function and of all that it calls. The originals are unchanged."""
    return _Jitter().convert(function, ())


def _also_for_numbers(original: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """Extend a NumPy function of three arguments that Numba has only for arrays."""

    def extended(a: Any, b: Any, c: Any) -> Any:
        return original(a, b, c)

    def choose(a: Any, b: Any, c: Any) -> Callable[..., Any]:
        return rule if all(isinstance(each, REAL) for each in (a, b, c)) else extended

    overload(extended, strict=False)(choose)
    return extended


if not hasattr(mathimpl, "exp2_impl"):  # Numba 0.62, which is the last for Intel Macs.
    overload(math.exp2)(lambda x: lambda x: np.exp2(float(x)))

_STAND_INS = [
    (max, greatest),
    (min, least),
    (np.clip, _also_for_numbers(np.clip, lambda a, b, c: least(greatest(a, b), c))),
    (np.where, _also_for_numbers(np.where, lambda a, b, c: b if a else c)),
]
_WITH_STAND_INS = ("numpy", "scipy", "scipy.special", "scipy.stats")


class _Jitter:
    """Turns a snapshot's functions into Numba's, and its namespaces into modules."""

    def __init__(self) -> None:
        self._done: dict[int, Any] = {}
        self._kept: list[object] = []  # So that no later object takes a stand-in's id.

    def convert(self, value: Any, attributes: tuple[str, ...]) -> Any:
        if id(value) in self._done:
            return self._done[id(value)]
        _check_allowed(value, attributes)
        for original, replacement in _STAND_INS:
            if value is original:
                return replacement
        if (plain := stand_in(value)) is not value:
            self._kept.append(plain)
            return self.convert(plain, ())
        if isinstance(value, types.FunctionType) and not is_library(value):
            return self._convert_function(value)
        if isinstance(value, types.SimpleNamespace):
            module = self._done[id(value)] = Settings("settings")
            return self._fill(module, vars(value), attributes)
        if isinstance(value, dict):
            return self._fill(Settings("dictionary"), value, attributes)
        if isinstance(value, types.ModuleType) and value.__name__ in _WITH_STAND_INS:
            used = {name: getattr(value, name) for name in attributes if name in dir(value)}
            return self._fill(types.ModuleType(value.__name__), used, attributes)
        if type(value) is tuple:
            return tuple(self.convert(each, attributes) for each in value)
        return value

    def _fill(self, module: Any, values: dict[str, Any], attributes: tuple[str, ...]) -> Any:
        vars(module).update({name: self.convert(each, attributes) for name, each in values.items()})
        return module

    def _convert_function(self, function: types.FunctionType) -> Any:
        def announce(copy: types.FunctionType) -> None:
            self._done[id(function)] = jit(copy)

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


def _check_allowed(value: object, attributes: tuple[str, ...]) -> None:
    if _is_random(value):
        raise OwnRandomnessError
    if value is print or value is numba.objmode or (value is numba and "objmode" in attributes):
        raise TypeError("it needs the Python interpreter, for print or objmode")


def _is_random(value: object) -> bool:
    if isinstance(value, types.ModuleType):
        return value.__name__ in ("random", "numpy.random")
    return isinstance(getattr(value, "__self__", value), _GENERATORS) or (
        callable(value) and str(getattr(value, "__module__", "")).startswith("numpy.random")
    )
