"""Checks of what a user's array functions return."""

import numbers
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.base import Fault
from nested_dask._types import Floats


def as_scenarios(returned: object, count: int) -> NDArray[Any]:
    """Return a copy of what ``outer`` gave, as an array with ``count`` rows."""
    if isinstance(returned, tuple) and hasattr(returned, "_asdict"):
        returned = returned._asdict()
    if isinstance(returned, Mapping):
        return _as_records(returned, count)
    expected = f"an array with first axis n = {count}"
    scenarios = _as_array("outer", returned, expected)
    if scenarios.shape[:1] != (count,):
        hint = ""
        if scenarios.shape[1:2] == (count,):
            hint = " (put several variables side by side with np.column_stack)"
        raise Fault("outer", f"returned {_shape(returned, scenarios)}; expected {expected}{hint}")
    if scenarios.dtype.kind in "fc" and not np.isfinite(scenarios).all():
        raise not_finite("outer", scenarios)
    return scenarios.copy()


def as_inner_values(returned: object, count: int, draws: int) -> Floats:
    """Return what ``inner`` gave as C-contiguous floats: shape (n, k), and up to two axes more."""
    if type(returned) is np.ndarray and _is_ready(returned, count, draws):
        return returned
    expected = f"real numbers of shape (n, k) = ({count}, {draws}), or (n, k, d)"
    values = _as_array("inner", returned, expected)
    if values.shape[:2] != (count, draws) or values.ndim > 4 or values.size == 0:
        raise Fault("inner", f"returned {_shape(returned, values)}; expected {expected}")
    _require_real(values, expected)
    try:
        return np.require(values, np.float64, ["C", "A", "W"])
    except (OverflowError, ValueError) as error:
        raise Fault("inner", f"returned a number that does not fit a float: {error}") from None


def not_finite(function: str, values: NDArray[Any], first_row: int = 0) -> Fault:
    """Return the fault for the first NaN or infinity in ``values``, which holds one."""
    place = tuple(np.argwhere(~np.isfinite(values))[0])
    value = values[place]
    name = "NaN" if np.isnan(value) else "-infinity" if value.real < 0 else "infinity"
    return Fault(function, f"returned {name}", first_row + int(place[0]))


def _as_records(columns: Mapping[Any, object], count: int) -> NDArray[Any]:
    if not columns or not all(isinstance(name, str) and name for name in columns):
        raise Fault("outer", f"returned a dict whose keys are {list(columns)}; expected names")
    arrays = {}
    for name, column in columns.items():
        try:
            is_shared = isinstance(column, numbers.Number | str)
            arrays[name] = as_scenarios([column] * count if is_shared else column, count)
        except Fault as fault:
            raise Fault("outer", f"{fault.problem}, under the key {name!r}", fault.row) from None
    records = np.empty(count, [(name, own.dtype, own.shape[1:]) for name, own in arrays.items()])
    for name, own in arrays.items():
        records[name] = own
    return records


def _is_ready(values: NDArray[Any], count: int, draws: int) -> bool:
    return values.shape == (count, draws) and values.dtype == np.float64 and values.flags.carray


def _as_array(function: str, returned: object, expected: str) -> NDArray[Any]:
    if returned is None:
        raise Fault(function, f"returned None (is a return missing?); expected {expected}")
    if _has_masked_entries(returned):
        raise Fault(function, f"returned masked entries, which have no value; expected {expected}")
    try:
        return np.asarray(returned)
    except Exception as error:  # Conversion runs the returned object's own code.
        what = "rows of unequal length" if "inhomogeneous" in str(error) else f"no array ({error})"
        raise Fault(function, f"returned {what}; expected {expected}") from None


def _has_masked_entries(returned: object) -> bool:
    # np.asarray would drop the masks, and with them the sign that a value is missing.
    parts = returned if isinstance(returned, list | tuple) else [returned]
    return any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts)


def _require_real(values: NDArray[Any], expected: str) -> None:
    if values.dtype.kind in "biuf":
        return
    if values.dtype.kind != "O":
        kind = {"c": "complex numbers", "U": "text", "S": "text"}.get(values.dtype.kind)
        raise Fault("inner", f"returned {kind or values.dtype}; expected {expected}")
    for place, value in np.ndenumerate(values):
        if not isinstance(value, numbers.Real | Decimal | np.bool_):
            raise Fault("inner", f"returned the entry {value!r:.60}; expected {expected}", place[0])


def _shape(returned: object, array: NDArray[Any]) -> str:
    return f"shape {array.shape}" if array.ndim else f"a single {type(returned).__name__}"
