"""Compiles a user's function with Numba, to scalar LLVM IR."""

import contextlib
import inspect
import re
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numba
from numba.core.compiler_lock import global_compiler_lock

from nested_dask._errors import ModelError
from nested_dask._simd.frontend.jitting import OwnRandomnessError, jit_all
from nested_dask._simd.frontend.numba_types import POINTER, REAL, Row, members, reader, write_floats
from nested_dask._simd.frontend.pipeline import jit

# Indices are checked whatever the environment says, and loops that are to be widened stay scalar.
_SETTINGS = {"BOUNDSCHECK": None, "DISABLE_JIT": 0, "LOOP_VECTORIZE": 0, "SLP_VECTORIZE": 0}


@dataclass(frozen=True)
class Scalar:
    """LLVM IR in which ``symbol(y, z, out)`` has Numba's calling convention."""

    text: str
    symbol: str
    returns: Any


def compile_scalar(role: str, function: Callable[..., Any], y_type: Any, normals: int) -> Scalar:
    """Compile ``function(z)``, or ``function(y, z)`` if there is a ``y_type``."""
    z_type = Row("z", normals)
    arguments = (z_type,) if y_type is None else (y_type, z_type)
    _check_signature(role, function, len(arguments))
    with _numba_settings(), _explained(role):
        jitted = jit_all(function)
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

    return jit(outer if y_type is None else inner)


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
    except OwnRandomnessError:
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
    if "yield in a closure" in reason:
        reason = "it has a generator expression, which must be written as a loop"
    places = re.findall(r'File "([^"]+)", line (\d+)', text)
    place = next((each for each in places if "numba" not in Path(each[0]).parts), None)
    where = f" ({place[0]}, line {place[1]})" if place else ""
    reason = re.sub(r"Module\(<module '([^']*)'[^>]*>\)", r"\1", reason)
    return reason[:200].rstrip(".:") + where
