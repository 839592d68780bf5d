"""Where a CSV file's title ends and its scenarios begin.

A row that might be a scenario is never skipped: it is read, or else refused.
"""

from itertools import pairwise, takewhile

from nested_dask._errors import InputError
from nested_dask._tables.columns import folded, trimmed
from nested_dask._tables.delimited.dialect import Row
from nested_dask._tables.numerals import is_numeral, is_value, tidy


def split_head(rows: list[Row], names: list[str], header: bool | None) -> tuple[Row | None, int]:
    """Return the header, if there is one, and the index in ``rows`` of the first scenario."""
    numeric = _numeric_columns(rows)
    index = None
    if header is not False:
        index = _row_with(names, rows)
        if index is None:
            index = _likely_header(rows, numeric, certain=header is True)
    if index is None:
        return None, next((i for i, row in enumerate(rows) if not _is_title(row, numeric)), 0)
    for row in rows[:index]:
        if _may_be_scenario(row, numeric):
            raise InputError(
                f"row {row.line} holds numbers, but lies above the header in row {rows[index].line}"
            )
    return rows[index], index + 1


def cell_at(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _numeric_columns(rows: list[Row]) -> list[int]:
    """Return the columns that hold numbers in most of the rows that hold any."""
    found = [{i for i, cell in enumerate(row.cells) if is_numeral(cell)} for row in rows]
    found = [columns for columns in found if columns]
    found = found[len(found) // 3 :]  # A title may hold numbers too.
    candidates = sorted(set().union(*found))
    return [i for i in candidates if 2 * sum(i in columns for columns in found) >= len(found)]


def _may_be_scenario(row: Row, numeric: list[int]) -> bool:
    """Return whether a row has a number in every numeric column, and is no setting like Seed,42."""
    is_setting = len(numeric) == 1 and any(trimmed(c) and not is_numeral(c) for c in row.cells)
    return not is_setting and all(is_numeral(cell_at(row, column)) for column in numeric)


def _row_with(names: list[str], rows: list[Row]) -> int | None:
    """Return the first row that holds all these names."""
    needed = set(map(folded, names))
    holding = (i for i, row in enumerate(rows) if needed <= set(map(folded, row.cells)))
    return next(holding, None) if names else None


def _likely_header(rows: list[Row], numeric: list[int], certain: bool) -> int | None:
    # The first column may lack a name, as the index of a saved DataFrame does.
    named = [column for column in numeric if column > 0] or numeric
    full = [i for i, row in enumerate(rows) if all(trimmed(cell_at(row, c)) for c in named)]
    if not full:
        return 0 if certain else None
    index = _past_wide_title(rows, full, numeric)
    row = rows[index]
    if certain or _is_text(row, numeric):
        return index
    if _may_be_names(row, rows[index + 1 :], numeric):
        raise InputError(
            f"row {row.line} could be column names or a scenario ({_doubtful_cell(row, numeric)}): "
            "pass header=True or header=False"
        )
    return None


def _past_wide_title(rows: list[Row], full: list[int], numeric: list[int]) -> int:
    """Return the first full row after any title, which a blank line or a # sets apart."""
    index = full[0]
    for above, below in pairwise(takewhile(lambda i: _is_text(rows[i], numeric), full)):
        filled = sum(any(row.cells) for row in rows[above:below])
        if rows[below].line - rows[above].line > filled or rows[above].cells[0].startswith("#"):
            index = below
    return index


def _is_text(row: Row, numeric: list[int]) -> bool:
    cells = [tidy(cell_at(row, column)) for column in numeric]
    mistyped_number = len(cells) == 1 and cells[0].lstrip("+-.")[:1].isdigit()
    return not mistyped_number and not any(map(is_numeral, cells)) and not _all_missing(cells)


def _all_missing(cells: list[str]) -> bool:
    return bool(cells) and all(is_value(cell) or not cell for cell in cells)


def _may_be_names(row: Row, below: list[Row], numeric: list[int]) -> bool:
    """Return whether a row with numbers in it has words too, or counts up as years do."""
    cells = [tidy(cell_at(row, column)) for column in numeric]
    if any(cell and not is_value(cell) for cell in cells):
        return True
    cells = cells[1:] if cells[:1] == [""] else cells
    if not below or not all(cell.isdecimal() and len(cell) < 9 for cell in cells):
        return False
    rising = all(int(a) < int(b) for a, b in pairwise(cells)) and (len(cells) > 1 or cells == ["0"])
    whole = (all(tidy(cell_at(r, c)).lstrip("-").isdecimal() for c in numeric) for r in below)
    return rising and not any(whole)


def _doubtful_cell(row: Row, numeric: list[int]) -> str:
    column = next((c for c in numeric if not is_value(cell_at(row, c))), numeric[0])
    return f"column {column} holds {trimmed(cell_at(row, column))!r:.60}"


def _is_title(row: Row, numeric: list[int]) -> bool:
    """Return whether a row above a table with no header is one cell of words, and not an id."""
    filled = [column for column, cell in enumerate(row.cells) if trimmed(cell)]
    alone = len(row.cells) == 1 or 0 in numeric
    return filled == [0] and alone and numeric != [0] and not is_value(row.cells[0])
