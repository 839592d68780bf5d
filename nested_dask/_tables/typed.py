"""Tables whose cells already have types: arrays, DataFrames and Parquet columns."""

import math
import numbers
from collections.abc import Callable
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nested_dask._errors import InputError
from nested_dask._tables.columns import Wanted, positions, trimmed
from nested_dask._tables.numerals import PLAIN
from nested_dask._types import Floats

Table: TypeAlias = tuple[list[str], Floats]


def from_array(source: object, wanted: Wanted) -> Table:
    array = _as_array(source)
    if array.dtype.names and array.ndim == 1:
        fields = list(array.dtype.names)
        return from_columns(fields, lambda index: array[fields[index]], wanted)
    if array.ndim not in (1, 2):
        got = f"shape {array.shape}" if array.ndim else type(source).__name__
        raise InputError(f"expected a path, or a table with a row for each scenario; got {got}")
    table = array[:, None] if array.ndim == 1 else array
    names = [str(index) for index in range(table.shape[1])]
    if wanted is None and table.size and table.dtype.kind in "biuf" and not np.ma.is_masked(table):
        values = np.array(table, dtype=np.float64, order="C")  # Far faster than column by column.
        if np.isfinite(values).all():
            return names, values
    return from_columns(names, lambda index: table[:, index], wanted)


def from_columns(names: list[str], column: Callable[[int], object], wanted: Wanted) -> Table:
    """Read one column at a time, so that the source is never copied whole."""
    chosen = positions(names, wanted)
    if not chosen:
        raise InputError("there are no columns")
    table = np.empty((0, 0))
    for place, index in enumerate(chosen):
        values = _as_floats(_as_array(column(index)), names[index])
        if place == 0:
            table = np.empty((len(values), len(chosen)))
        if len(values) != len(table):
            raise InputError(f"column {names[index]!r} has {len(values)} rows, not {len(table)}")
        table[:, place] = values
    if not len(table):
        raise InputError("there are no rows")
    return [trimmed(names[index]) for index in chosen], table


def _as_array(source: object) -> NDArray[Any]:
    if isinstance(source, np.ma.MaskedArray):
        return source
    try:
        return np.asarray(source)
    except ValueError:
        raise InputError("the rows are of unequal length") from None


def _as_floats(cells: NDArray[Any], name: str) -> Floats:
    if cells.ndim != 1:
        raise InputError(f"column {name!r} must hold one number a row; it has shape {cells.shape}")
    if np.ma.is_masked(cells):
        raise _bad_cell(int(np.ma.getmaskarray(cells).argmax()), name, "the cell is masked")
    if cells.dtype.kind in "biuf":
        values = np.asarray(cells, dtype=np.float64)
    else:
        values = np.fromiter(map(_number_or_nan, cells), np.float64, len(cells))
    finite = np.isfinite(values)
    if finite.all():
        return values
    row = int(finite.argmin())
    cell = cells[row].item() if cells.dtype.kind in "fcUS" else cells[row]
    problem = f"{cell!r:.60} is not a finite number"
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        problem = "the cell is empty or NaN"
    elif not finite.any():
        problem += "; to leave this column out, list the others in columns="
    raise _bad_cell(row, name, problem)


def _number_or_nan(cell: object) -> float:
    if isinstance(cell, str):
        return float(cell) if PLAIN.fullmatch(cell.strip()) else math.nan
    if isinstance(cell, np.timedelta64) or not isinstance(cell, numbers.Real | Decimal | np.bool_):
        return math.nan
    try:
        return float(cell)
    except (OverflowError, ValueError):
        return math.nan


def _bad_cell(row: int, name: str, problem: str) -> InputError:
    return InputError(f"row {row} (counting from 0), column {name!r}: {problem}")
