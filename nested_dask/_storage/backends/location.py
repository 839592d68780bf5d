"""From what a user calls a store to the backend that reaches it."""

import os
import re
from urllib.parse import urlsplit

from nested_dask._errors import InputError
from nested_dask._storage.backends.base import Backend
from nested_dask._storage.backends.local import LocalBackend

_URL = re.compile(r"([A-Za-z][A-Za-z0-9+.:-]+)://(.*)", re.DOTALL)
_URL_AS_PATH = re.compile(r"[A-Za-z][A-Za-z0-9+]+:[/\\]")


def backend_at(location: str | os.PathLike[str]) -> Backend:
    """Return the backend of a path or URL, without touching it."""
    text = os.fspath(location) if isinstance(location, os.PathLike) else location
    if not isinstance(text, str) or not text or "\0" in text:
        raise InputError(f"store must be a path or an s3:// URL, such as 'run.zarr'; got {text!r}")
    url = _URL.fullmatch(text)
    if url is None:
        if _URL_AS_PATH.match(text):
            raise InputError("give a URL as text, 's3://bucket/folder': a Path drops a slash")
        return LocalBackend(os.path.abspath(os.path.expanduser(text)))
    # No message below repeats the URL, which might hold a password.
    scheme = url[1].lower()
    if scheme == "file":
        return LocalBackend(_path_of(text))
    if scheme == "s3":
        return _bucket_backend(url[2])
    raise InputError(f"a store cannot be at {scheme}://; give a path, or a file:// or s3:// URL")


def _path_of(url: str) -> str:
    from urllib.request import url2pathname

    parts = urlsplit(url)
    if parts.netloc not in ("", "localhost") or parts.query or parts.fragment or not parts.path:
        raise InputError(
            "a file:// store needs an absolute path alone, as in file:///data/run.zarr"
        )
    return os.path.abspath(url2pathname(parts.path))


def _bucket_backend(address: str) -> Backend:
    from nested_dask._storage.backends.s3 import S3Backend

    bucket, *folders = address.rstrip("/").split("/")
    is_plain = re.fullmatch(r"[\w.-]+", bucket) and not re.search(r"[?#\x00-\x1f]", address)
    if not is_plain or {"", ".", ".."}.intersection(folders):
        raise InputError(
            "an S3 store is written s3://bucket/folder, with no credentials or options; "
            "those go in AWS_ environment variables"
        )
    return S3Backend(bucket, "/".join(folders))
