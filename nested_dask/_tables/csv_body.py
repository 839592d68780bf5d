"""The rows and columns of a CSV file that hold the scenarios."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from nested_dask._errors import InputError
from nested_dask._tables.columns import Wanted, names_in, positions, trimmed
from nested_dask._tables.csv_dialect import HEAD_ROWS, Dialect, Row
from nested_dask._tables.csv_header import cell_at, split_head
from nested_dask._tables.numerals import is_numeral

SUMMARY = re.compile(r"(grand )?totals?:?|(sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Body:
    """A file's scenarios. A column is known by its place in a row.

    ``head`` holds the first rows, and ``names`` every column but the blank margins.
    """

    dialect: Dialect
    header: Row | None
    head: list[Row]
    names: dict[int, str]
    chosen: list[int]

    def rows(self) -> Iterator[Row]:
        return (row for row in self.dialect.rows() if row.line >= self.head[0].line)

    def cells(self) -> Iterator[str]:
        return (cell_at(row, column) for row in self.rows() for column in self.chosen)

    def left_out(self) -> list[int]:
        return sorted(self.names.keys() - set(self.chosen))

    def has_numbers(self, column: int) -> bool:
        return any(is_numeral(cell_at(row, column)) for row in self.head)

    def fault(self, line: int, column: int, problem: str) -> InputError:
        return InputError(
            f"row {line}, column {self.names.get(column) or str(column)!r}: {problem}"
        )


def find_body(dialect: Dialect, wanted: Wanted, has_header: bool | None) -> Body:
    rows = list(islice(dialect.rows(), HEAD_ROWS))
    header, start = split_head(rows, names_in(wanted), has_header) if rows else (None, 0)
    head = rows[start:]
    if not head:
        raise InputError("there are no rows of numbers")
    if header is None and names_in(wanted):
        raise InputError(f"no header names {names_in(wanted)[0]!r}; give columns by position")
    table = [header, *head] if header else head
    used = {i for row in table for i, cell in enumerate(row.cells) if trimmed(cell)}
    # Blank columns at the sides are margins. Cells beyond the first row's last are faults.
    places = range(min(used), max(i for i in used if i < len(table[0].cells)) + 1)
    if header:
        names = {i: trimmed(header.cells[i]) for i in places if i in used}
    else:
        names = {place: str(position) for position, place in enumerate(places)}
    columns = list(names)
    chosen = [columns[position] for position in positions(list(names.values()), wanted)]
    if header and wanted is None and "" in names.values():
        raise InputError(
            f"row {header.line}, column {list(names.values()).index('')}: the column has no name. "
            "If it is an index, list the others in columns="
        )
    return Body(dialect, header, head, names, chosen)
