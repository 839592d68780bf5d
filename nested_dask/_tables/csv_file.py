"""Reading the numbers in a CSV file.

Arrow reads a file of plain numbers at speed. Any other goes row by row through the standard
library's reader, which copes with more and can say where a fault lies.
"""

import array
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import numpy as np

from nested_dask._errors import InputError
from nested_dask._tables.columns import Wanted, names_in, trimmed
from nested_dask._tables.csv_body import SUMMARY, Body, find_body
from nested_dask._tables.csv_dialect import NO_DELIMITER, Row, find_dialect
from nested_dask._tables.csv_header import cell_at
from nested_dask._tables.numerals import Notation, evident_mark, is_numeral, is_value
from nested_dask._tables.typed import Table
from nested_dask._types import Floats

# A shorter file is read before Arrow could be imported.
MANY_ROWS = 100


def read_csv(path: Path, wanted: Wanted, decimal: str | None, header: bool | None) -> Table:
    body = find_body(find_dialect(path, names_in(wanted), decimal), wanted, header)
    if len(body.names) == 1:
        _refuse_gaps(body)
    mark = decimal or evident_mark(cell_at(row, c) for row in body.head for c in body.chosen)
    # Where commas separate cells, or nothing does, a point is decimal until shown otherwise.
    usual = "." if body.dialect.delimiter in (",", NO_DELIMITER) else None
    table = None
    if len(body.head) > MANY_ROWS:
        from nested_dask._tables.csv_plain import read_plain

        table = read_plain(body, mark or usual)
    if table is None:
        mark = mark or evident_mark(body.cells()) or usual
        table = _read_by_row(body, Notation(mark, decimal is not None, body.cells))
    return [body.names[column] for column in body.chosen], table


def _read_by_row(body: Body, notation: Notation) -> Floats:
    values = array.array("d")
    has_margins = list(body.names) != list(range(len(body.names)))
    for row in body.rows():
        _refuse_open_quote(body, row)
        if has_margins or len(row.cells) != len(body.names):
            _refuse_slipped_cells(body, row)
        cells = [cell_at(row, column) for column in body.chosen]
        values.extend(notation.simple_row(cells) or _read_cells(body, row, notation))
    _refuse_summary(body, row)
    return np.frombuffer(values).reshape(-1, len(body.chosen))


def _read_cells(body: Body, row: Row, notation: Notation) -> Iterator[float]:
    for column in body.chosen:
        try:
            yield notation.read(cell_at(row, column))
        except ValueError as error:
            raise body.fault(row.line, column, f"{error}{_advice(body, row, column)}") from None


def _advice(body: Body, row: Row, column: int) -> str:
    if len(body.names) > 1 and not body.has_numbers(column):
        return "; to leave this column out, list the others in columns="
    if row == body.head[0] and all(trimmed(cell) and not is_value(cell) for cell in row.cells):
        return "; if this row is the header, give its names in columns="
    return ""


def _refuse_gaps(body: Body) -> None:
    """In a table of one column, a blank row among the values is how an empty cell is saved."""
    lines = [row.line for row in (body.header, *body.head) if row]
    steps = {after - before for before, after in pairwise(lines)}
    spacing = 2 if steps == {2} and len(lines) > 3 else 1  # Some programs double every line end.
    previous = lines[0]
    for row in body.rows():
        if row.line > previous + spacing:
            problem = "the cell is empty; if the row is meant to be blank, delete it"
            raise body.fault(previous + spacing, body.chosen[0], problem)
        previous = row.line


def _refuse_slipped_cells(body: Body, row: Row) -> None:
    for column, cell in enumerate(row.cells):
        if column not in body.names and trimmed(cell):
            raise InputError(f"row {row.line} has a cell outside the table's columns: {cell!r:.60}")
    for column in body.names:
        # Notes at the end of a row may be left off. A missing number may have been any of them.
        if column >= len(row.cells) and body.has_numbers(column):
            raise body.fault(row.line, column, "the row ends before this cell")


def _refuse_open_quote(body: Body, row: Row) -> None:
    """Refuse a cell that has swallowed the rows after it. A note of several lines is fine."""
    joined = "".join(row.cells)
    if "\n" not in joined and "\r" not in joined:
        return
    for column, cell in enumerate(row.cells):
        lines = [line.split(body.dialect.delimiter) for line in cell.splitlines()]
        wide = sum(len(parts) - 1 for parts in lines) >= len(body.names) - 1
        if len(lines) > 1 and wide and any(is_numeral(part) for parts in lines for part in parts):
            raise body.fault(row.line, column, "a quote is left open")


def _refuse_summary(body: Body, last: Row) -> None:
    for column in body.left_out()[:1]:
        first, label = (trimmed(cell_at(row, column)) for row in (body.head[0], last))
        # In a whole column of such words, the last says nothing special.
        if SUMMARY.fullmatch(label) and not SUMMARY.fullmatch(first):
            problem = f"{label!r} marks a summary, not a scenario; delete the row, or rename it"
            raise body.fault(last.line, column, problem)
