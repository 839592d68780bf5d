"""Dataclasses rebuilt from their JSON by their annotations, passing over unknown fields."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cache
from types import UnionType
from typing import Any, TypeVar, Union, get_args, get_origin, get_type_hints

T = TypeVar("T")


def rebuilt(record: type[T], fields: Mapping[str, Any]) -> T:
    """Return a ``record`` of these fields. Those that are absent take their defaults."""
    kinds = _field_kinds(record)  # type: ignore[arg-type]
    return record(**{name: _value(kinds[name], fields[name]) for name in kinds if name in fields})


@cache
def _field_kinds(record: Any) -> dict[str, Any]:
    hints = get_type_hints(record)
    return {field.name: hints[field.name] for field in dataclasses.fields(record) if field.init}


def _value(kind: Any, value: Any) -> Any:
    if not isinstance(value, (dict, list)):
        return value
    origin, arguments = get_origin(kind), get_args(kind)
    if isinstance(kind, type) and dataclasses.is_dataclass(kind) and isinstance(value, dict):
        return rebuilt(kind, value)
    if origin in (Union, UnionType):
        return _value(next((option for option in arguments if _fits(option, value)), Any), value)
    if origin in (dict, Mapping) and isinstance(value, dict):
        return {key: _value(arguments[1], item) for key, item in value.items()}
    if origin is tuple:
        kinds = arguments[:1] * len(value) if arguments[-1] is ... else arguments
        return tuple(map(_value, kinds, value))
    if origin in (list, Sequence) and arguments[0] is not float:
        return [_value(arguments[0], item) for item in value]
    return value


def _fits(kind: Any, value: object) -> bool:
    if isinstance(value, list):
        return get_origin(kind) in (list, tuple, Sequence)
    return dataclasses.is_dataclass(kind) or get_origin(kind) in (dict, Mapping)
