"""From a run file's bytes to its tables, however an editor saved it."""

import codecs
import re
import tomllib
from pathlib import Path

from nested_dask._errors import InputError
from nested_dask._types import Json

_MOST_BYTES = 1_000_000  # Far above any run file, and quick to refuse a table given by mistake.
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_HINTS = {
    "[\u2018\u2019\u201c\u201d]": "use straight quotes",
    "[\u00a0\u200b]": "it has a special kind of space",
    r'"[^"]*\\': "write a path with / or in single quotes",
    r"=\s*(True|False)\b": "write true or false",
    r"=\s*[-+]?(\.\d|\d+,\d)": "write a number as 0.001 or 1e-3",
    r"=\s*[^\s\"'\[{]": "text goes in quotes",
}


def read_text(path: Path) -> str:
    """Return a file's text, with no byte-order mark and with plain line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror})") from None
    if len(data) > _MOST_BYTES:
        raise InputError("is over 1 MB, which is too large for a run file")
    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"line {line} is not UTF-8 or UTF-16; save the file as UTF-8") from None
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff"))


def parse(text: str) -> Json:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"is not valid TOML: {error}{_hint(text, str(error))}") from None
    except RecursionError:
        raise InputError("is nested too deeply") from None


def _encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # TOML starts with an ASCII character, so in UTF-16 one of the first two bytes is zero.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")


def _hint(text: str, complaint: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    if place is None or "overwrite" in complaint:
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    return next((f"; {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")
