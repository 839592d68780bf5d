"""Compiles a user's function with Numba, to scalar LLVM IR."""

import contextlib
import inspect
import re
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.core.compiler_lock import global_compiler_lock
from numba.core.utils import INPLACE_BINOPS_TO_OPERATORS

from nested_dask._errors import ModelError
from nested_dask._simd.frontend import scipy_functions
from nested_dask._simd.frontend.jitting import OwnRandomnessError, jit_all
from nested_dask._simd.frontend.numba_types import (
    POINTER,
    REAL,
    Row,
    UnknownColumnError,
    members,
    reader,
    write_floats,
)
from nested_dask._simd.frontend.pipeline import jit

# Indices are checked whatever the environment says, and loops that are to be widened stay scalar.
_SETTINGS = {"BOUNDSCHECK": None, "DISABLE_JIT": 0, "LOOP_VECTORIZE": 0, "SLP_VECTORIZE": 0}
_IN_PLACE = tuple(INPLACE_BINOPS_TO_OPERATORS.values())
_COPY = numba.types.float64[::1]
_ADVICE = "Keep to numbers, tuples, arrays, math and numpy, or use Model, which runs any Python."
_OF_SCIPY = r"\bscipy\.\w|<ufunc '"


@dataclass(frozen=True)
class Scalar:
    """LLVM IR in which ``symbol(y, z, out)`` has Numba's calling convention."""

    text: str
    symbol: str
    returns: Any


def compile_scalar(role: str, function: Callable[..., Any], y_type: Any, normals: int) -> Scalar:
    """Compile ``function(z)``, or ``function(y, z)`` if there is a ``y_type``."""
    _check_signature(role, function, 1 if y_type is None else 2)
    try:
        return _compile(role, function, y_type, Row("z", normals), on_copies=False)
    except ModelError as error:
        if not re.search("read-?only|setitem|array of", str(error)):
            raise
    # It may change its arguments, as in z *= 0.2. Only then is a copy worth its time.
    return _compile(role, function, y_type, Row("z", normals), on_copies=True)


def _compile(
    role: str, function: Callable[..., Any], y_type: Any, z_type: Row, on_copies: bool
) -> Scalar:
    arguments: tuple[Any, ...] = (z_type,) if y_type is None else (y_type, z_type)
    if on_copies:
        arguments = tuple(_COPY if isinstance(own, Row) else own for own in arguments)
    with _numba_settings(), _explained(role):
        jitted = jit_all(function)
        context = numba.core.registry.cpu_target.typing_context
        context.refresh()
        call = context.resolve_function_type(numba.typeof(jitted), arguments, {})
        returns = numba.types.unliteral(call.return_type)
        _check_result(role, returns)
        entry = _entry(jitted, y_type, z_type, on_copies)
        entry.compile((POINTER,) * 3)
    (compiled,) = entry.overloads.values()
    return Scalar(compiled.library.get_llvm_str(), compiled.fndesc.llvm_func_name, returns)


def _entry(jitted: Any, y_type: Any, z_type: Row, on_copies: bool) -> Any:
    read_y, read_z = (_reader(own, on_copies) for own in (y_type, z_type))

    def outer(y: Any, z: Any, out: Any) -> None:
        write_floats(out, jitted(read_z(z)))

    def inner(y: Any, z: Any, out: Any) -> None:
        write_floats(out, jitted(read_y(y), read_z(z)))

    return jit(outer if y_type is None else inner)


def _reader(value_type: Any, on_copies: bool) -> Any:
    read = reader(value_type)
    if not (on_copies and isinstance(value_type, Row)):
        return read
    length = value_type.length

    def read_copy(pointer: Any) -> Any:
        row, copy = read(pointer), np.empty(length)
        for index in range(length):
            copy[index] = row[index]
        return copy

    return jit(read_copy)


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
    """Apply our settings while no other thread can be compiling, then put the user's back."""
    config: Any = numba.config
    with global_compiler_lock, warnings.catch_warnings():
        warnings.simplefilter("ignore", numba.NumbaWarning)
        config.reload_config()
        before = {name: getattr(config, name) for name in _SETTINGS}
        vars(config).update(_SETTINGS)
        try:
            yield
        finally:
            vars(config).update(before)


@contextlib.contextmanager
def _explained(role: str) -> Iterator[None]:
    try:
        yield
    except ModelError:
        raise
    except UnknownColumnError as error:
        raise ModelError(f"{role} finds {error}.") from None
    except OwnRandomnessError:
        name = "g" if role == "outer" else "z"
        raise ModelError(
            f"{role} draws its own random numbers, which no seed can repeat. Use the standard "
            f"normals {name}[0], {name}[1], ... and set {role}_dim to their number, or use Model."
        ) from None
    except Exception as error:  # Numba lets errors of many classes through.
        reason = _reason(error)
        advice = scipy_functions.ADVICE if re.search(_OF_SCIPY, reason) else _ADVICE
        raise ModelError(f"{role} cannot be compiled by Numba: {reason}. {advice}") from None


def _steps_being_typed(error: Exception) -> list[Any]:
    """Return Numba's constraints that were being solved when it failed, the innermost first."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    owners = [frame.f_locals.get("self") for frame in reversed(frames)]
    return [
        own for own in owners if type(own).__name__.endswith("Constraint") and hasattr(own, "loc")
    ]


def _reason(error: Exception) -> str:
    """Pick the cause and its place from Numba's long message."""
    text = re.sub(r"\x1b\[[\d;]*m", "", str(error))
    lines = [line.strip() for line in text.splitlines()]
    lines = [line for line in lines if line and not line.startswith("Failed in ")]
    reason = lines[0] if lines else type(error).__name__
    if reason.startswith("No implementation of function"):
        reason = "there is no " + "".join(line[4:] for line in lines[1:2] if line[:4] == ">>> ")
    if "yield in a closure" in reason:
        reason = "it has a generator expression, which must be written as a loop"
    places = re.findall(r'File "([^"]+)", line (\d+)', text)
    # An error inside Numba has no place in its text, but the step that it was typing knows one.
    for step in _steps_being_typed(error):
        places.append((step.loc.filename, step.loc.line))
        if isinstance(error, AttributeError) and getattr(step, "func", None) in _IN_PLACE:
            reason = "it changes a read-only array, or one of whole numbers; change a float copy"
    place = next((each for each in places if "numba" not in Path(each[0]).parts), None)
    where = f" ({place[0]}, line {place[1]})" if place else ""
    reason = re.sub(r"Module\(<module '([^']*)'[^>]*>\)", r"\1", reason)
    return reason[:200].rstrip(".:") + where
