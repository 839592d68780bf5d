"""Keeps machine code on disk, so that only the first process compiles it."""

import contextlib
import functools
import hashlib
import json
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import llvmlite
import numpy as np

from nested_dask._simd import native
from nested_dask._simd.ir import Module
from nested_dask._types import Json
from nested_dask._waits import COMPILING, waiting

# Room for thousands of models; more would only slow the trimming after each compilation.
MAX_BYTES = 128 * 2**20
_SUFFIX = ".kernel"
_CHECKSUM_BYTES = 32
_libraries: dict[str, native.Library] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Compiled:
    """Machine code and facts about it. It is not ``portable`` if it holds addresses."""

    code: bytes
    facts: Json = field(default_factory=dict)
    portable: bool = True


def cached(key: str, build: Callable[[], Compiled]) -> Compiled:
    """Return what ``build`` gave for this key, on this kind of CPU, with these libraries."""
    folder = _private_folder()
    if folder is None:
        return build()
    name = hashlib.sha256(f"{_environment()} {key}".encode()).hexdigest()
    path = folder / f"{name}{_SUFFIX}"
    compiled = _read(path)
    if compiled is None:
        compiled = build()
        if compiled.portable:
            with contextlib.suppress(OSError):
                _write(path, compiled)
                _trim(folder)
    return compiled


def shared_library(name: str, write: Callable[[Module], None]) -> native.Library:
    """Return our own functions that ``write`` defines. Their addresses last as the process does."""

    @waiting(COMPILING)
    def build() -> Compiled:
        module = Module()
        write(module)
        return Compiled(native.machine_code(native.parse(str(module))))

    with _lock:
        if name not in _libraries:
            _libraries[name] = native.Library(cached(name, build).code)
        return _libraries[name]


@functools.cache
def _environment() -> str:
    sources = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        sources.update(path.read_bytes())
    versions = (sys.version, sys.platform, np.__version__, llvmlite.__version__)
    return repr((versions, native.target_cpu(), sources.hexdigest()))


def _private_folder() -> Path | None:
    """Return the cache's folder, unless others could put code there for us to run."""
    try:
        if chosen := os.environ.get("NESTED_DASK_CACHE_DIR"):
            root = Path(chosen).expanduser()
        else:
            base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
            root = Path(base or Path.home() / ".cache") / "nested-dask"
        folder = root / "kernels"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError):  # Read-only, or a user without a home.
        return None
    user = getattr(os, "getuid", None)  # Windows has none, and keeps a user's folders private.
    if user is not None and (status.st_uid != user() or status.st_mode & 0o022):
        return None
    return folder


def _checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


def _read(path: Path) -> Compiled | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    body = content[_CHECKSUM_BYTES:]
    if content[:_CHECKSUM_BYTES] != _checksum(path, body):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)  # Trimming drops what has gone longest unused.
    facts, _, code = body.partition(b"\n")
    return Compiled(code, json.loads(facts))


def _write(path: Path, compiled: Compiled) -> None:
    body = json.dumps(compiled.facts).encode() + b"\n" + compiled.code
    # With the same suffix, trimming also clears what a killed writer left.
    handle, draft = tempfile.mkstemp(dir=path.parent, prefix="draft-", suffix=_SUFFIX)
    try:
        with os.fdopen(handle, "wb") as file:
            file.write(_checksum(path, body) + body)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _trim(folder: Path) -> None:
    files = [(path.stat(), path) for path in folder.glob(f"*{_SUFFIX}")]
    total = 0
    for status, path in sorted(files, key=lambda file: -file[0].st_mtime):
        total += status.st_size
        if total > MAX_BYTES:
            path.unlink(missing_ok=True)
