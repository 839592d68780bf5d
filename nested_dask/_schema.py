"""Checking the keys and types of a table that was read from a file."""

import datetime
import difflib
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from nested_dask._errors import InputError


@dataclass(frozen=True)
class Value:
    """What a key may hold. ``words`` complete the sentence "it must be ..."."""

    words: str
    fits: Callable[[Any], object]
    is_required: bool = False

    def required(self) -> "Value":
        return replace(self, is_required=True)


Schema = Mapping[str, "Value | Schema"]


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def count(least: int) -> Value:
    return Value(
        f"a whole number of at least {least}", lambda value: type(value) is int and value >= least
    )


def matching(pattern: str, words: str) -> Value:
    return Value(words, lambda value: isinstance(value, str) and re.fullmatch(pattern, value))


def list_of(item: Value, words: str) -> Value:
    return Value(words, lambda value: isinstance(value, list) and all(map(item.fits, value)))


def table_of(item: Value, words: str) -> Value:
    return Value(
        words, lambda value: isinstance(value, dict) and all(map(item.fits, value.values()))
    )


def either(*choices: Value) -> Value:
    words = ", or ".join(choice.words for choice in choices)
    return Value(words, lambda value: any(choice.fits(value) for choice in choices))


NUMBER = Value("a number", is_number)
FLAG = Value("true or false", lambda value: isinstance(value, bool))
TABLE = Value("a table", lambda value: isinstance(value, dict))
# A line break would end a directive of a job script, and start a command.
TEXT = matching(r"[^\x00-\x1f\x7f]+", "one line of text in quotes")
TEXTS = list_of(TEXT, 'a list of texts, such as ["a", "b"]')


def check_table(table: Mapping[str, Any], schema: Schema, path: str = "") -> None:
    """Raise, naming the key, unless the table fits. ``path`` leads to the table, as "a.b."."""
    for key in table:
        if key not in schema:
            raise unknown_key(path, key, schema)
    for key, wanted in schema.items():
        expected = wanted if isinstance(wanted, Value) else TABLE
        if key in table:
            check_value(path + key, table[key], expected)
            if not isinstance(wanted, Value):
                check_table(table[key], wanted, f"{path}{key}.")
        elif expected.is_required:
            raise InputError(f"{path}{key} is missing; it must be {expected.words}")


def check_value(name: str, value: object, expected: Value) -> None:
    if not expected.fits(value):
        found = _in_words(value)
        raise InputError(f"{name} must be {expected.words}; got {found}{_remedy(value, expected)}")


def unknown_key(path: str, key: str, schema: Schema) -> InputError:
    """Return an error that suggests the nearest key, in this table or in one below it."""
    known = dict(reversed(list(_keys(schema, path))))
    nearest = difflib.get_close_matches(key.lower().replace("-", "_"), known, n=1)
    hint = f"did you mean {known[nearest[0]]!r}?" if nearest else f"choose from {', '.join(schema)}"
    return InputError(f"unknown key {path + key!r}; {hint}")


def _keys(schema: Schema, path: str) -> Iterator[tuple[str, str]]:
    yield from ((key, path + key) for key in schema)
    for key, wanted in schema.items():
        if not isinstance(wanted, Value):
            yield from _keys(wanted, f"{path}{key}.")


def _in_words(value: object) -> str:
    # Lists and tables are not shown: a job's prologue or environment may hold a password.
    if isinstance(value, list | dict):
        return "a list" if isinstance(value, list) else "a table"
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, str) and (len(value) > 40 or "=" in value):
        return "text"
    return str(value).lower() if isinstance(value, bool) else repr(value)


def _remedy(value: object, expected: Value) -> str:
    if expected.fits([value]):
        return "; put it in square brackets"
    if isinstance(value, str):
        with suppress(tomllib.TOMLDecodeError):
            if expected.fits(tomllib.loads(f"value = {value}")["value"]):
                return "; leave out the quotes"
        return ""
    is_scalar = not isinstance(value, list | dict)
    return "; put it in quotes" if is_scalar and expected.fits(str(value)) else ""
