"""Checks of the numbers and names that users pass."""

import math
import numbers
from collections.abc import Collection

from nested_dask._errors import InputError


def positive_number(name: str, value: object, *, example: str, or_zero: bool = False) -> float:
    """Return ``value`` as a finite float above zero, or raise."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if math.isfinite(number) and (number > 0 or (or_zero and number == 0)):
            return number
    wanted = "zero or a positive number" if or_zero else "a positive number"
    raise InputError(f"{name} must be {wanted}, such as {example}; got {value!r}")


def whole_number(name: str, value: object, *, least: int) -> int:
    """Return ``value`` as an int of at least ``least``, or raise. ``1e6`` is a whole number."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        if isinstance(value, numbers.Integral):
            if int(value) >= least:
                return int(value)
        elif float(value).is_integer() and float(value) >= least:
            return int(float(value))
    raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}")


def column_named(name: str, columns: Collection[str]) -> str:
    """Return the column that a model means, whatever its letter case and stray spaces."""
    if name in columns:
        return name
    alike = [own for own in columns if own.casefold().split() == name.casefold().split()]
    if len(alike) != 1:
        raise KeyError(f"no column {name!r} among the scenarios' {list(columns)}")
    return alike[0]
