"""Names for the columns of X, or for the entries of a quantity."""

import math
import numbers
from collections.abc import Iterable
from typing import TypeAlias

from nested_dask._errors import InputError

# Numbers, such as dates in years, also place the entries along an axis.
Names: TypeAlias = tuple[str | float, ...] | None
GivenNames: TypeAlias = Iterable[str] | Iterable[float] | None


def checked_names(given: object) -> Names:
    """Return distinct names that are all text or all finite numbers, or raise."""
    if given is None:
        return None
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    names: tuple[str | float, ...]
    if items and all(isinstance(name, str) and name for name in items):
        names = tuple(map(str, items))
    elif items and all(isinstance(name, numbers.Real) and math.isfinite(name) for name in items):
        names = tuple(map(float, items))
    else:
        raise InputError(
            f'names must be a list of texts, such as ["rates", "credit"], or of numbers; '
            f"got {given!r:.80}"
        )
    if len(set(names)) < len(names):
        twice = next(name for place, name in enumerate(names) if name in names[:place])
        raise InputError(f"names must differ, but {twice!r} is there twice")
    return names


def require_count(names: Names, count: int, what: str) -> None:
    """Raise unless there is a name for each of ``count`` things, or none at all."""
    if names is not None and len(names) != count:
        raise InputError(f"names has {len(names)} items, but the number of {what} is {count}")


def in_words(name: str | float) -> str:
    return name if isinstance(name, str) else f"{name:.10g}"


def entry_labels(label: str, names: Names, count: int) -> list[str]:
    """Return a label for each entry, by name or else by position."""
    if names is None:
        return [f"{label}[{entry}]" for entry in range(count)]
    return [f"{label}{', ' if isinstance(name, str) else ' at '}{in_words(name)}" for name in names]
