"""Files that only their owner can read."""

import os
import tempfile
from pathlib import Path

from nested_dask._errors import ClusterError


def make_private(folder: Path) -> None:
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        folder.chmod(0o700)
    except OSError as error:
        raise ClusterError(f"cannot make the folder {folder} ({error.strerror})") from None


def write_private(path: Path, text: str) -> None:
    """Replace a file in one step, so that a job that is starting never reads half of it."""
    make_private(path.parent)
    try:
        descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".draft-")
        with open(descriptor, "w", encoding="utf-8", errors="surrogateescape", newline="") as file:
            file.write(text)
        os.replace(draft, path)
    except OSError as error:
        raise ClusterError(f"cannot write {path} ({error.strerror})") from None
