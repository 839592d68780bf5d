"""JSON that any parser reads, that keeps every float's bits, and that shows damage."""

import hashlib
import json
import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from nested_dask._errors import Damaged
from nested_dask._types import Json

_FLOAT, _PAIRS = "$float", "$pairs"
_NAMES = {
    "7ff8000000000000": "NaN",
    "7ff0000000000000": "Infinity",
    "fff0000000000000": "-Infinity",
}
_BITS = {name: bits for bits, name in _NAMES.items()}

_OPENING = b'{"attributes":{"sha256":"'
_DIGEST_END = len(_OPENING) + 64


def dumps(value: object) -> bytes:
    """Return JSON of plain data, with NaN and the infinities as tagged objects."""
    return json.dumps(_plain(value), allow_nan=False, separators=(",", ":")).encode()


def loads(data: bytes) -> Any:
    try:
        return json.loads(data, object_hook=_untagged)
    except (ValueError, TypeError, RecursionError, struct.error):
        raise Damaged("it is not JSON") from None


def sealed(attributes: Json, metadata: Json | None = None) -> bytes:
    """Return a document whose first attribute is the SHA-256 of all the bytes after its digits."""
    rest = dumps({"attributes": {"sha256": ""} | attributes} | (metadata or {}))[len(_OPENING) :]
    return _OPENING + _digest(rest) + rest


def unsealed(data: bytes) -> Json:
    """Return the attributes of a sealed document, or raise ``Damaged``."""
    if data[:_DIGEST_END] != _OPENING + _digest(data[_DIGEST_END:]):
        raise Damaged("its metadata does not match its checksum")
    attributes: Json = loads(data)["attributes"]
    del attributes["sha256"]
    return attributes


def _digest(data: bytes) -> bytes:
    return hashlib.sha256(data).hexdigest().encode()


def _plain(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else _tagged(value)
    if value is None or isinstance(value, (int, str)):
        return value
    if isinstance(value, (list, tuple)):
        return value if _is_plain(value) else [_plain(item) for item in value]
    if isinstance(value, Mapping):
        if _FLOAT in value or _PAIRS in value or not all(isinstance(key, str) for key in value):
            return {_PAIRS: [_plain(pair) for pair in value.items()]}
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, (np.generic, np.ndarray)):
        return _plain(value.tolist())
    raise TypeError(f"a {type(value).__name__} cannot be stored as JSON")


def _is_plain(items: list[Any] | tuple[Any, ...]) -> bool:
    """Spare long lists of numbers a Python call for each item."""
    types = set(map(type, items))
    return types == {int} or (types == {float} and math.isfinite(sum(items)))


def _tagged(number: float) -> Json:
    bits = struct.pack(">d", number).hex()
    return {_FLOAT: _NAMES.get(bits, f"0x{bits}")}


def _untagged(fields: Json) -> Any:
    if _FLOAT in fields:
        name = str(fields[_FLOAT])
        return struct.unpack(">d", bytes.fromhex(_BITS.get(name, name[2:])))[0]
    if _PAIRS in fields:
        return {tuple(key) if isinstance(key, list) else key: item for key, item in fields[_PAIRS]}
    return fields
