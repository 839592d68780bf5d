"""A CSV file's encoding and delimiter, worked out from its first lines."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from nested_dask._errors import InputError
from nested_dask._tables.columns import folded, trimmed
from nested_dask._tables.numerals import UNGROUPED, is_numeral, readings, tidy

# How much of a file decides its encoding and layout: enough to get past a long preamble, and
# little enough to try every candidate on.
HEAD_BYTES, HEAD_ROWS = 2**18, 200
# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
CODE_PAGES = (
    *("cp1252", "utf-8"),  # The second for a file with a stray byte in it.
    *("cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp1258"),
    *("cp874", "cp932", "cp936", "cp949", "cp950", "mac_roman", "cp850"),
)
DELIMITERS = "\t;|,"
# Splits nothing, for a file of one column.
NO_DELIMITER = "\x1f"


class Row(NamedTuple):
    """A row that is not blank, and the line on which it starts, from 1."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Dialect:
    path: Path
    encoding: str
    delimiter: str

    def rows(self) -> Iterator[Row]:
        # A byte that cannot be decoded is harmless in a text column, and is refused in a number.
        with self.path.open(encoding=self.encoding, errors="replace", newline="") as file:
            yield from _rows(file, self.delimiter)


def find_dialect(path: Path, names: list[str], decimal: str | None) -> Dialect:
    with path.open("rb") as file:
        encoding = _encoding(file.read(HEAD_BYTES), names)
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        lines = list(islice(filter(trimmed, file), HEAD_ROWS))
    if any("\0" in line for line in lines):
        raise InputError("this is not text; give a CSV, Parquet or .npy file")
    return Dialect(path, encoding, _delimiter(lines, decimal))


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    one_column = delimiter == NO_DELIMITER
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=not one_column)
    line = 1
    try:
        for cells in reader:
            # In a file of one column, "" is how pandas writes a missing value.
            filled = any(map(trimmed, cells)) or (one_column and cells == [""])
            if filled and not (line == 1 and _stated_delimiter(cells[0])):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"row {line} cannot be read ({error}); is a quote left open?") from None


def _encoding(head: bytes, names: list[str]) -> str:
    for mark, encoding in MARKS.items():
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so the right one is whichever shows the names.
        texts = ((page, folded(head.decode(page, errors="replace"))) for page in CODE_PAGES)
        fitting = (page for page, text in texts if all(folded(name) in text for name in names))
        return next(fitting, CODE_PAGES[0])
    return "utf-8"


def _stated_delimiter(text: str) -> bool:
    """Return whether this is Excel's first line, ``sep=;``, with or without its delimiter."""
    return re.fullmatch(r"sep=.?", text.strip("\r\n"), re.IGNORECASE) is not None


def _delimiter(lines: list[str], decimal: str | None) -> str:
    """Return the delimiter that leaves the most text in cells that are numbers."""
    scores = {}
    for delimiter in DELIMITERS:
        try:
            rows = [row.cells for row in _rows(lines, delimiter)]
        except InputError:  # Under the wrong delimiter, a wide row is one overlong cell.
            continue
        split = [cells for cells in rows if len(cells) > 1]
        # The first row counts double, so that a header and one short row are still split.
        if split and 2 * (len(split) + (len(rows[0]) > 1)) > len(rows):
            scores[delimiter] = sum(len(c) for cells in rows for c in cells if is_numeral(c))
    best = max(scores, key=scores.__getitem__, default=NO_DELIMITER)
    return NO_DELIMITER if best == "," and _commas_are_decimal(lines, decimal) else best


def _commas_are_decimal(lines: list[str], decimal: str | None) -> bool:
    """Return whether lines such as ``1,5`` are one number each, and not two."""
    texts = [tidy(line) for line in lines if not _stated_delimiter(line)]
    start = next((i for i, text in enumerate(texts) if any(map(is_numeral, text.split(",")))), None)
    if decimal == "." or start is None:
        return False
    with_comma = [text for text in texts[start:] if "," in text]
    if not all("," in readings(text) for text in with_comma):
        return False
    if decimal == "," or not with_comma:
        return True
    if start > 0:
        return len(next(csv.reader([texts[start - 1]]))) == 1
    if not any(UNGROUPED[","].fullmatch(text) for text in with_comma):
        return False
    raise InputError(
        f"row 1, column 0: {with_comma[0]!r:.60} and the rows like it are ambiguous: "
        "pass decimal=',' for one number a row, or decimal='.' for two"
    )
