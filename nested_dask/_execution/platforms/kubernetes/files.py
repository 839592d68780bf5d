"""The run file and the user's code, as a ConfigMap that pods mount."""

import base64
import re
from pathlib import Path, PurePosixPath

from nested_dask._errors import InputError
from nested_dask._execution.platforms.platform import Launch
from nested_dask._types import Json

RUN_FILE = "run.toml"
_MOST_BYTES = 1_000_000  # A ConfigMap holds a mebibyte, keys included.


def gather(launch: Launch, extra: list[str]) -> dict[str, bytes]:
    """Return the contents of all that is sent, by its path from the run file's folder."""
    files = {}
    for name, source in launch.modules.items():
        if source.path is not None:
            files[_place_of(name, Path(source.path), launch.folder)] = source.text
    for given in (*launch.code, *extra):
        path = launch.resolve(given)
        if given.startswith(("/", "~")) or not path.is_relative_to(launch.folder):
            raise InputError(
                f"pods get only files in the run file's folder or below it, named by a relative "
                f"path; move {given}, or install it in the image"
            )
        if not path.is_file():
            raise InputError(f"cluster.files: there is no file {path}")
        with path.open("rb") as file:
            files[path.relative_to(launch.folder).as_posix()] = file.read(_MOST_BYTES + 1)
    files[RUN_FILE] = launch.text.encode()
    if sum(map(len, files.values())) > _MOST_BYTES:
        largest = max(files, key=lambda path: len(files[path]))
        raise InputError(
            f"the files for the pods come to over 1 MB, the largest being {largest}; put large "
            f"ones in the image or on the volume"
        )
    return dict(sorted(files.items()))


def contents_and_items(files: dict[str, bytes]) -> tuple[Json, list[Json]]:
    """Return a ConfigMap's fields, and the items of a volume that lays them out again."""
    contents: Json = {}
    items = []
    for number, (path, data) in enumerate(files.items()):
        key = path if re.fullmatch(r"[A-Za-z0-9][\w.-]*", path, re.ASCII) else f"_{number}"
        items.append({"key": key, "path": path})
        try:
            field, value = "data", data.decode()
        except UnicodeDecodeError:
            field, value = "binaryData", base64.b64encode(data).decode()
        contents.setdefault(field, {})[key] = value
    return contents, items


def _place_of(module: str, path: Path, folder: Path) -> str:
    if path.is_relative_to(folder):
        return path.relative_to(folder).as_posix()
    # One from elsewhere on the path goes where a pod can import it by the same name.
    package = PurePosixPath(*module.split("."))
    return str(package / path.name if path.name == "__init__.py" else f"{package}.py")
