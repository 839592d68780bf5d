"""CSV that a spreadsheet can open safely: numbers keep every digit, and text stays text."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

from nested_dask._interface.display.wording import printable

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_csv(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Return the table as CSV. A number that is not known is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows(map(_cell, row) for row in (heads, *rows))
    return text.getvalue()


def _cell(value: object) -> object:
    if isinstance(value, float):
        return value if math.isfinite(value) else ""
    if not isinstance(value, str):
        return value
    # Quotes do not stop a spreadsheet from running a formula. An apostrophe does.
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text
