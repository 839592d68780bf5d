"""Finding the columns that a user asks for."""

import difflib
import numbers
import unicodedata
from collections.abc import Iterable, Sequence, Set
from typing import TypeAlias

from nested_dask._errors import InputError

# Names and positions, or None for every column.
Wanted: TypeAlias = list[str | int] | None

INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u2060\x1a"))


def as_wanted(columns: object) -> Wanted:
    if columns is None:
        return None
    if isinstance(columns, Set) and not hasattr(columns, "mapping"):  # A dict's keys have an order.
        raise InputError("columns must be a list: a set does not say which column comes first")
    if isinstance(columns, str | bytes) or not isinstance(columns, Iterable):
        columns = [columns]
    wanted: list[str | int] = []
    for column in columns:
        if isinstance(column, bool) or not isinstance(column, str | numbers.Integral):
            raise InputError(f"columns must hold names or positions; got {column!r}")
        wanted.append(str(column) if isinstance(column, str) else int(column))
    if not wanted:
        raise InputError("columns is empty; name at least one, or leave it out to use them all")
    return wanted


def as_key(argument: str, value: object) -> str | int | None:
    """Check the name or position of one column or sheet."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise InputError(f"{argument} must be one name or position; got {value!r:.60}")
    return str(value) if isinstance(value, str) else int(value)


def names_in(wanted: Wanted) -> list[str]:
    return [column for column in wanted or [] if isinstance(column, str)]


def trimmed(text: str) -> str:
    return text.translate(INVISIBLE).strip()


def folded(name: str) -> str:
    """Return a name without the differences that people do not see or mean."""
    words = unicodedata.normalize("NFKC", trimmed(name)).casefold().split()
    text = " ".join(words)
    return text.removeprefix("#").lstrip() or text  # As np.savetxt begins a header.


def positions(names: Sequence[str], wanted: Wanted) -> list[int]:
    if wanted is None:
        return list(range(len(names)))
    return [_position(names, column) for column in wanted]


def _position(names: Sequence[str], column: str | int) -> int:
    if isinstance(column, int):
        if not 0 <= column < len(names):
            raise InputError(f"no column at position {column}: they run from 0 to {len(names) - 1}")
        return column
    exact = [index for index, name in enumerate(names) if name == column]
    found = exact or [index for index, name in enumerate(names) if folded(name) == folded(column)]
    if len(found) > 1:
        raise InputError(f"{column!r} names the columns at positions {found}; give its position")
    if not found:
        raise InputError(f"no column is named {column!r}; {_suggestion(names, column)}")
    return found[0]


def _suggestion(names: Sequence[str], column: str) -> str:
    by_folded = {folded(name): name for name in names}
    if nearest := difflib.get_close_matches(folded(column), by_folded, n=1):
        return f"did you mean {by_folded[nearest[0]]!r}?"
    shown = ", ".join(f"{name!r:.40}" for name in names[:12])
    return f"the columns are {shown}{', ...' if len(names) > 12 else ''}"
