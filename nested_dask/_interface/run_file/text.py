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
_STRING = r"""\"{3}(?:\\.|[^\\])*?\"{3,5}|'{3}.*?'{3,5}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'"""
_COMMENT = r"#[^\n]*"
# What a word processor, an email or a web page puts for a space, and what it adds unseen.
_SPACES, _UNSEEN = "\u00a0\u2000-\u200a\u202f\u3000", "\u200b\u200e\u200f\u2060\ufeff"
# Another code page, read as the Western one, gives runs of accents, or signs such as ³ and ©.
_GARBLED = re.compile(
    "[\xc0-\xff]{3}|[\xa1\xa2\xa4-\xa6\xa8-\xaf\xb1-\xbf\ufffd\u0192\u201a\u2020]"
)
_HINTS = {
    "[\u2018\u2019\u201c\u201d]": "use straight quotes",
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
    except UnicodeDecodeError:
        if _encoding_of(data) != "utf-8":
            raise InputError("is not whole UTF-16 or UTF-32; save the file as UTF-8") from None
        text = _from_code_page(data.removeprefix(codecs.BOM_UTF8))
    return re.sub(r"\r+\n|\r", "\n", text.lstrip("\ufeff"))


def parse(text: str) -> Json:
    try:
        return tomllib.loads(_with_plain_spaces(text))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"is not valid TOML: {error}{_hint(text, str(error))}") from None
    except RecursionError:
        raise InputError("is nested too deeply") from None


def _from_code_page(data: bytes) -> str:
    """Decode as Western Windows does, unless that would garble more than a comment."""
    text = data.decode("cp1252", errors="replace")
    for token in re.finditer(f"({_STRING})|{_COMMENT}", text, re.DOTALL):
        if token[1] and _GARBLED.search(token[1]):
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(
                f"line {line} is not UTF-8, UTF-16 or Windows-1252; save the file as UTF-8"
            )
    return text


def _with_plain_spaces(text: str) -> str:
    """Replace special spaces, except within quotes, where they may be part of a file's name."""
    tokens = f"({_STRING}|{_COMMENT})|([{_SPACES}])|[{_UNSEEN}]"
    return re.sub(tokens, lambda t: t[1] or (" " if t[2] else ""), text, flags=re.DOTALL)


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
