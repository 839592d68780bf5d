"""Reading an Excel workbook. A sheet is written out as text, and read by the same rules as CSV."""

import csv
import datetime
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl

from nested_dask._errors import InputError
from nested_dask._tables.archives import check_size
from nested_dask._tables.columns import folded
from nested_dask._tables.delimited.dialect import HEAD_ROWS, Dialect
from nested_dask._tables.numerals import RECALCULATE, UNSAVED, is_numeral
from nested_dask._tables.table import Request

# Either takes a minute or two to read. A larger table is far better kept as CSV or Parquet.
MOST_BYTES, MOST_CELLS = 500 * 10**6, 10**7


def sheet_as_text(path: Path, request: Request, target: Path) -> Dialect:
    """Write the sheet to ``target``, a line for each of its rows."""
    with zipfile.ZipFile(path) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), path, MOST_BYTES)
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # Of styles and the like.
        try:
            book = _open(path, request.decimal or ".", stack)
            width = _write(book.rows(_chosen_sheet(book, request)), target)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # openpyxl has no error of its own for a damaged file.
            raise InputError(f"not a readable .xlsx workbook ({error})") from None
    return Dialect(target, "utf-8", "\t", sheet_width=width)


@dataclass(frozen=True)
class _Book:
    """openpyxl shows a workbook's formulas or their saved values, so it is opened twice."""

    formulas: Any
    values: Any
    mark: str
    awaits_calculation: bool

    def rows(self, title: str) -> Iterator[list[str]]:
        sheet, saved_sheet = self.formulas[title], self.values[title]
        for each in (sheet, saved_sheet):
            each.reset_dimensions()  # Some programs state a size that cuts rows off.
        saved_rows = enumerate(saved_sheet.iter_rows())
        results: set[bool] = set()
        for index, row in enumerate(sheet.iter_rows()):
            cells = [cell.value for cell in row]
            if formulas := [i for i, cell in enumerate(row) if cell.data_type == "f"]:
                saved = next(own for number, own in saved_rows if number == index)
                for i in formulas:
                    is_unsaved = saved[i].value is None and saved[i].data_type != "str"
                    cells[i] = UNSAVED if is_unsaved else saved[i].value
                    results.add(cells[i] == 0)
            yield [self._text(cell) for cell in cells]
        # XlsxWriter, which pandas uses, saves 0 for every formula.
        if self.awaits_calculation and results == {True}:
            raise InputError(f"the formulas in sheet {title!r} have no saved values; {RECALCULATE}")

    def _text(self, value: object) -> str:
        if isinstance(value, float):
            return repr(value).removesuffix(".0").replace(".", self.mark)
        if isinstance(value, datetime.datetime):
            return value.isoformat(" ").removesuffix(" 00:00:00")
        return "" if value is None else re.sub(r"[\t\r\n]+", " ", str(value))


def _open(path: Path, mark: str, stack: ExitStack) -> _Book:
    formulas, values = (
        stack.enter_context(
            closing(
                openpyxl.load_workbook(
                    stack.enter_context(path.open("rb")),  # Given a path, it goes by the suffix.
                    read_only=True,
                    data_only=data_only,
                    keep_links=False,
                )
            )
        )
        for data_only in (False, True)
    )
    with zipfile.ZipFile(path) as archive:
        # openpyxl reports this flag as set wherever it is absent.
        awaits = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    return _Book(formulas, values, mark, awaits)


def _chosen_sheet(book: _Book, request: Request) -> str:
    titles: list[str] = [sheet.title for sheet in book.formulas.worksheets]
    wanted = request.sheet
    if isinstance(wanted, int) and 0 <= wanted < len(titles):
        return titles[wanted]
    if wanted is not None:
        fitting = [t for t in titles if isinstance(wanted, str) and folded(t) == folded(wanted)]
        if not fitting:
            raise InputError(f"there is no sheet {wanted!r}; counting from 0, they are {titles}")
        return wanted if wanted in fitting and isinstance(wanted, str) else fitting[0]
    if len(titles) == 1:
        return titles[0]
    needed = set(map(folded, request.names))
    scores = {}
    for title in titles:
        head = list(islice(filter(any, _within_limit(book.rows(title))), HEAD_ROWS))
        numeric = sum(any(map(is_numeral, row)) for row in head)
        has_names = any(needed <= set(map(folded, row)) for row in head)
        scores[title] = (numeric > 0, has_names, numeric > 1)
    best = [title for title in titles if scores[title] == max(scores.values())]
    if len(best) > 1 and scores[best[0]][0]:
        raise InputError(f"several sheets hold a table, {best}; choose one with sheet=")
    return best[0]


def _within_limit(rows: Iterator[list[str]]) -> Iterator[list[str]]:
    width = 1
    for count, row in enumerate(rows, 1):
        while row and not row[-1]:
            row.pop()
        width = max(width, len(row))
        if count * width > MOST_CELLS:
            raise InputError(f"the sheet spans over {MOST_CELLS:,} cells; save it as CSV")
        yield row


def _write(rows: Iterator[list[str]], target: Path) -> int:
    width = 1
    with target.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter="\t")
        for row in _within_limit(rows):
            width = max(width, len(row))
            writer.writerow(row)
    return width
