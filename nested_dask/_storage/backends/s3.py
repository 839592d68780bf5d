"""A store in an S3 bucket, reached through obstore."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING

from nested_dask._errors import StoreError, Unavailable
from nested_dask._storage.backends.base import Guard

if TYPE_CHECKING:
    from obstore.store import S3Store

_CREDENTIAL_SOURCES = (
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
)
_PASSING_STATUSES = {408, 409, 429}


class S3Backend:
    """Relies on conditional writes, and on listings that show every finished write."""

    poll_seconds = 2.0  # Shorter obeys a request sooner, and pays for more listings.

    def __init__(self, bucket: str, prefix: str) -> None:
        self.location = f"s3://{bucket}/{prefix}".rstrip("/")
        self._bucket, self._prefix = bucket, prefix
        try:
            from obstore import exceptions
        except ImportError:
            raise StoreError(
                "an s3:// store needs the s3 extra: run pip install '.[s3]' in the folder "
                "of nested_dask's source, or pip install obstore"
            ) from None
        self._errors = exceptions

    @cached_property
    def _store(self) -> "S3Store":
        from obstore.store import S3Store

        _check_credentials()
        endpoint = _setting("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
        if endpoint.startswith("http://") and not _is_on("AWS_ALLOW_HTTP"):
            raise StoreError("the S3 endpoint is not encrypted; to use it, set AWS_ALLOW_HTTP=true")
        return S3Store(
            self._bucket,
            prefix=self._prefix or None,
            # Callers retry whole steps, each as patiently as suits it.
            retry_config={"max_retries": 0, "retry_timeout": timedelta(seconds=1)},
        )

    def get(self, key: str) -> bytes | None:
        with self._explained("read"), suppress(FileNotFoundError):
            return bytes(self._store.get(key).bytes())
        return None

    def modified(self, key: str) -> float | None:
        with self._explained("read"), suppress(FileNotFoundError):
            return self._store.head(key)["last_modified"].timestamp()
        return None

    def children(self, folder: str) -> list[str]:
        with self._explained("read"):
            listing = self._store.list_with_delimiter(folder or None)
        paths = [*listing["common_prefixes"], *(entry["path"] for entry in listing["objects"])]
        # A console's "create folder" leaves an empty object under the folder's own name.
        return sorted({path.rsplit("/", 1)[-1] for path in paths if path not in ("", folder)})

    def create(self, key: str, data: bytes) -> bool:
        with self._explained("write"), suppress(self._errors.AlreadyExistsError):
            self._store.put(key, data, mode="create", use_multipart=False)
            return True
        return False

    def put(self, key: str, data: bytes, guard: Guard | None = None) -> None:
        with self._explained("write"):
            if guard is None:
                self._store.put(key, data, use_multipart=False)
                return
            # The tag is read before the guard passes, so any later successor's write outdates it.
            tag = None
            with suppress(FileNotFoundError):
                tag = self._store.head(key)["e_tag"]
            guard()
            try:
                self._store.put(
                    key, data, mode={"e_tag": tag} if tag else "create", use_multipart=False
                )
            except (self._errors.AlreadyExistsError, self._errors.PreconditionError):
                raise Unavailable(f"something else is writing {key} in {self.location}") from None

    def delete(self, key: str) -> None:
        with self._explained("write"), suppress(FileNotFoundError):
            self._store.delete(key)

    def delete_folder(self, folder: str) -> None:
        with self._explained("write"):
            if keys := [entry["path"] for entry in self._store.list(folder).collect()]:
                self._store.delete(keys)

    def sweep(self) -> None:
        """Do nothing: an object is written by one request, which leaves no drafts."""

    @contextmanager
    def _explained(self, verb: str) -> Iterator[None]:
        try:
            yield
        except (self._errors.BaseError, OSError) as error:
            reason, may_pass = self._diagnosis(error)
            kind = Unavailable if may_pass else StoreError
            # S3's replies can quote keys and tokens, so neither their text nor the error goes on.
            raise kind(f"cannot {verb} the store {self.location}: {reason}") from None

    def _diagnosis(self, error: Exception) -> tuple[str, bool]:
        """Return the cause in words that hold no secret, and whether it may pass."""
        code = re.search(r"<Code>([A-Za-z]+)</Code>", str(error))
        if status := re.search(r"status code: (\d{3})", str(error)):
            number = int(status[1])
            reason = f"S3 answered {number}" + (f" {code[1]}" if code else "")
            may_pass = number in _PASSING_STATUSES or (number >= 500 and number != 501)
            return reason, may_pass or (code is not None and code[1] == "RequestTimeout")
        if "redirect" in str(error).lower():
            return "the bucket is in another region; set AWS_REGION", False
        if isinstance(error, self._errors.GenericError) and "HTTP error" in str(error):
            return "S3 does not answer; check the network, the endpoint and the credentials", True
        return f"obstore raised {type(error).__name__}; check the AWS_ variables", False


def _setting(*names: str) -> str:
    return next(filter(None, map(os.environ.get, names)), "")


def _is_on(name: str) -> bool:
    return _setting(name).lower() in ("1", "on", "true", "y", "yes")


def _check_credentials() -> None:
    if bool(_setting("AWS_ACCESS_KEY_ID")) != bool(_setting("AWS_SECRET_ACCESS_KEY")):
        raise StoreError("set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or neither")
    # obstore does not know this switch, and would ask the instance metadata service regardless.
    is_supplied = _setting(*_CREDENTIAL_SOURCES) or _is_on("AWS_SKIP_SIGNATURE")
    if _is_on("AWS_EC2_METADATA_DISABLED") and not is_supplied:
        raise StoreError("no S3 credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
