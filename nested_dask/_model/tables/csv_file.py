"""Reading the numbers in a CSV file.

Arrow reads a file of plain numbers at speed. Any other goes row by row through the standard
library's reader, which copes with more and can say where a fault lies.
"""

import array
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np

from nested_dask._errors import InputError
from nested_dask._model.tables.columns import Wanted, names_in, positions, trimmed
from nested_dask._model.tables.csv_dialect import (
    HEAD_ROWS,
    NO_DELIMITER,
    Dialect,
    Row,
    find_dialect,
)
from nested_dask._model.tables.csv_header import cell_at, split_head
from nested_dask._model.tables.numerals import Notation, evident_mark, is_numeral
from nested_dask._model.tables.typed import Table
from nested_dask._types import Floats

SUMMARY = re.compile(r"(grand )?totals?:?|(sum|mean|average):?", re.IGNORECASE)


@dataclass(frozen=True)
class Body:
    """The rows of scenarios in a file, and the columns to take from them."""

    dialect: Dialect
    head: list[Row]
    # By place in a row, for every column that is not blank throughout.
    names: dict[int, str]
    chosen: list[int]

    def rows(self) -> Iterator[Row]:
        return (row for row in self.dialect.rows() if row.line >= self.head[0].line)

    def cells(self) -> Iterator[str]:
        return (cell_at(row, column) for row in self.rows() for column in self.chosen)


def read_csv(path: Path, wanted: Wanted, decimal: str | None, header: bool | None) -> Table:
    body = _find_body(find_dialect(path, names_in(wanted), decimal), wanted, header)
    head_cells = (cell_at(row, column) for row in body.head for column in body.chosen)
    mark = decimal or evident_mark(head_cells)
    # Where commas separate cells, or nothing does, a point is decimal until shown otherwise.
    usual = "." if body.dialect.delimiter in (",", NO_DELIMITER) else None
    table = None
    if len(body.head) > HEAD_ROWS // 2:
        table = _read_plain(body, mark or usual)
    if table is None:
        mark = mark or evident_mark(body.cells()) or usual
        table = _read_by_row(body, Notation(mark, decimal is not None, body.cells))
    return [body.names[column] for column in body.chosen], table


def _find_body(dialect: Dialect, wanted: Wanted, has_header: bool | None) -> Body:
    rows = list(islice(dialect.rows(), HEAD_ROWS))
    header, start = split_head(rows, names_in(wanted), has_header) if rows else (None, 0)
    head = rows[start:]
    if not head:
        raise InputError("there are no rows of numbers")
    if header is None and names_in(wanted):
        raise InputError(f"no header names {names_in(wanted)[0]!r}; give columns by position")
    table = [header, *head] if header else head
    used = sorted({i for row in table for i, cell in enumerate(row.cells) if trimmed(cell)})
    # Blank columns at the sides are margins. Cells beyond the first row's last are faults.
    places = range(used[0], max(i for i in used if i < len(table[0].cells)) + 1)
    if header:
        names = {i: trimmed(header.cells[i]) for i in places if i in used}
    else:
        names = {place: str(position) for position, place in enumerate(places)}
    chosen = [list(names)[position] for position in positions(list(names.values()), wanted)]
    if header and wanted is None and "" in names.values():
        raise InputError(
            f"row {header.line}, column {list(names.values()).index('')}: the column has no name. "
            "If it is an index, list the others in columns="
        )
    return Body(dialect, head, names, chosen)


def _read_plain(body: Body, mark: str | None) -> Floats | None:
    """Return the table if every line is a full row of plain numbers and text, else None."""
    import pyarrow as pa
    import pyarrow.csv

    dialect = body.dialect
    fields = [str(place) for place in range(len(body.head[0].cells))]
    chosen = [str(place) for place in body.chosen]
    margins = [field for field in fields if int(field) not in body.names]
    labels = [field for field in fields if field not in chosen and field not in margins][:1]
    types = dict.fromkeys(chosen, pa.float64() if mark else pa.int64())
    types |= dict.fromkeys(margins + labels, pa.binary())
    values = array.array("d")
    last_label = b""
    try:
        with pyarrow.csv.open_csv(
            pa.input_stream(dialect.path, compression=None),
            pyarrow.csv.ReadOptions(
                column_names=fields,
                skip_rows=body.head[0].line - 1,
                encoding=dialect.encoding if dialect.encoding[:5] in ("utf-1", "utf-3") else "utf8",
                use_threads=False,
            ),
            # With quoting off, a stray quote cannot swallow the rows that follow it.
            pyarrow.csv.ParseOptions(delimiter=dialect.delimiter, quote_char=False),
            pyarrow.csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                decimal_point=mark or ".",
                null_values=[],
            ),
        ) as reader:
            for batch in reader:
                if any(any(batch[margin].to_pylist()) for margin in margins):
                    return None
                block = np.column_stack([batch[field].to_numpy() for field in chosen])
                values.frombytes(block.astype(np.float64, copy=False).tobytes())
                if labels and len(batch):
                    last_label = batch[labels[0]][-1].as_py()
    except (pa.ArrowException, UnicodeError):
        return None
    table = np.frombuffer(values).reshape(-1, len(chosen))
    is_summary = SUMMARY.fullmatch(last_label.decode("latin-1").strip('" '))
    return table if np.isfinite(table).all() and not is_summary else None


def _read_by_row(body: Body, notation: Notation) -> Floats:
    values = array.array("d")
    for row in body.rows():
        _check_layout(body, row)
        cells = [cell_at(row, column) for column in body.chosen]
        values.extend(notation.simple_row(cells) or _read_cells(body, row, notation))
    _refuse_summary(body, row)
    return np.frombuffer(values).reshape(-1, len(body.chosen))


def _read_cells(body: Body, row: Row, notation: Notation) -> Iterator[float]:
    for column in body.chosen:
        try:
            yield notation.read(cell_at(row, column))
        except ValueError as error:
            advice = _advice(body, row, column)
            raise InputError(f"{_place(body, row, column)}: {error}{advice}") from None


def _advice(body: Body, row: Row, column: int) -> str:
    if len(body.names) > 1 and not any(is_numeral(cell_at(other, column)) for other in body.head):
        return "; to leave this column out, list the others in columns="
    if row == body.head[0] and not any(map(is_numeral, row.cells)):
        return "; if this row is the header, give its names in columns="
    return ""


def _check_layout(body: Body, row: Row) -> None:
    """Refuse a row whose cells may have slipped into the wrong columns, or into one another."""
    for column in (
        range(len(row.cells)) if len(row.cells) != len(body.names) or 0 not in body.names else ()
    ):
        if column not in body.names and trimmed(row.cells[column]):
            raise InputError(
                f"row {row.line} has a cell outside the table's {len(body.names)} columns: "
                f"{row.cells[column]!r:.60}"
            )
    joined = body.dialect.delimiter.join(row.cells)
    if "\n" not in joined and "\r" not in joined:
        return
    for column, cell in enumerate(row.cells):
        lines = [line.split(body.dialect.delimiter) for line in cell.splitlines()]
        wide = sum(len(parts) - 1 for parts in lines) >= len(body.names) - 1
        if len(lines) > 1 and wide and any(is_numeral(part) for parts in lines for part in parts):
            raise InputError(f"{_place(body, row, column)}: a quote is left open")


def _refuse_summary(body: Body, last: Row) -> None:
    label = next((column for column in body.names if column not in body.chosen), None)
    if label is None or not SUMMARY.fullmatch(text := trimmed(cell_at(last, label))):
        return
    # A column of such words is a column of names, which says nothing special about the last row.
    if not SUMMARY.fullmatch(trimmed(cell_at(body.head[0], label))):
        raise InputError(
            f"{_place(body, last, label)}: {text!r} marks a summary and not a scenario; "
            "delete the row, or rename it"
        )


def _place(body: Body, row: Row, column: int) -> str:
    return f"row {row.line}, column {body.names.get(column) or str(column)!r}"
