"""Tables whose cells already have types: arrays, DataFrames and Parquet columns."""

import math
import numbers
from collections.abc import Callable, Iterable
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._errors import InputError
from nested_dask._tables.columns import trimmed
from nested_dask._tables.numerals import PLAIN, Notation, evident_mark, unit_of
from nested_dask._tables.table import Request, Table
from nested_dask._types import Floats

_SAMPLE = 200  # Cells that show whether a column holds labels or amounts.


def from_array(source: object, request: Request) -> Table:
    array = _as_array(source)
    if array.dtype.names and array.ndim == 1:
        fields = list(array.dtype.names)
        return from_columns(fields, lambda index: array[fields[index]], request)
    if array.ndim == 3:
        return _from_paths(array, request)
    if array.ndim not in (1, 2):
        got = f"shape {array.shape}" if array.ndim else type(source).__name__
        raise InputError(f"expected a path, or a table with a row for each scenario; got {got}")
    table = array[:, None] if array.ndim == 1 else array
    names = [str(index) for index in range(table.shape[1])]
    is_whole = not request.mentioned and table.size
    if is_whole and table.dtype.kind in "biuf" and not np.ma.is_masked(table):
        values = np.array(table, dtype=np.float64, order="C")  # Far faster than column by column.
        if np.isfinite(values).all():
            return Table(names, request.select(names), values)
    return from_columns(names, lambda index: table[:, index], request)


def _from_paths(array: NDArray[Any], request: Request) -> Table:
    if request.id is not None or request.time is not None:
        raise InputError("an array of shape (paths, steps, columns) takes no id or time")
    if not array.size:
        raise InputError(f"there are no values in an array of shape {array.shape}")
    names = [str(index) for index in range(array.shape[2])]
    selection = request.select(names)
    values = np.empty((*array.shape[:2], len(selection.chosen)))
    for step in range(array.shape[1]):
        try:
            values[:, step] = from_array(array[:, step], request).values
        except InputError as error:
            raise InputError(f"step {step}, {error}") from None
    return Table(names, selection, values)


def from_columns(
    names: list[str], column: Callable[[int], object], request: Request, index: Iterable[int] = ()
) -> Table:
    """Read one column at a time, so that the source is never copied whole."""
    selection = request.select(names, index)
    table = np.empty((0, 0))
    for place, position in enumerate(selection.chosen):
        values = _as_floats(_as_array(column(position)), names[position])
        if place == 0:
            table = np.empty((len(values), len(selection.chosen)))
        if len(values) != len(table):
            raise InputError(f"column {names[position]!r} has {len(values)} rows, not {len(table)}")
        table[:, place] = values
    if not len(table):
        raise InputError("there are no rows")

    def cells(position: int) -> NDArray[Any]:
        try:
            return np.asarray(column(position))
        except (ValueError, TypeError):  # An unused column may hold anything.
            return np.empty(0)

    def has_fractions(position: int) -> bool:
        own = cells(position)
        return (
            own.dtype.kind == "f" and own.ndim == 1 and bool((np.modf(own[:_SAMPLE])[0] > 0).any())
        )

    labels = {position: cells(position) for position in selection.labels(names, has_fractions)}
    for position, own in list(labels.items()):
        if own.shape != (len(table),):
            if position in (selection.id, selection.time):
                raise InputError(f"column {names[position]!r} must hold one label a row")
            del labels[position]
    return Table(list(map(trimmed, names)), selection, table, labels)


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
    if all(isinstance(cell, str) for cell in cells) and any(map(unit_of, cells)):
        return _formatted(cells.tolist(), name)
    row = int(finite.argmin())
    cell = cells[row].item() if cells.dtype.kind in "fcUS" else cells[row]
    problem = f"{cell!r:.60} is not a finite number"
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        problem = "the cell is empty or NaN"
    elif not finite.any():
        problem += "; to leave this column out, list the others in columns="
    raise _bad_cell(row, name, problem)


def _formatted(cells: list[str], name: str) -> Floats:
    """Read a column of percentages or money, which pandas leaves as text."""
    notation = Notation(evident_mark(cells), ".", False, lambda: cells)
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = notation.read(cell, 0)
        except ValueError as error:
            raise _bad_cell(row, name, str(error).partition(": pass")[0]) from None
    return values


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
