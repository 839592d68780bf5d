"""Throw-away TLS keys for a cluster whose parts start on other machines."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePath
from typing import TYPE_CHECKING

from nested_dask._execution.platforms.private import write_private

if TYPE_CHECKING:
    from distributed import Security

# One self-signed certificate is the authority and the identity of every part. These are the
# names that a Kubernetes TLS secret has.
CERTIFICATE, KEY = "tls.crt", "tls.key"

# For every process of such a cluster.
ENVIRONMENT = {
    "DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION": "True",
    # Dask always opens HTTP ports, without TLS. These have nothing behind them.
    "DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES": "[]",
    "DASK_DISTRIBUTED__WORKER__HTTP__ROUTES": "[]",
}


def new_keys() -> dict[str, str]:
    """Return the text of a new certificate and its key, by file name."""
    from distributed import Security

    made = Security.temporary()
    return {CERTIFICATE: made.tls_worker_cert, KEY: made.tls_worker_key}


@contextmanager
def keys_in(folder: Path) -> Iterator[None]:
    """Keep new keys in a folder for a while."""
    keys = new_keys()
    for name, text in keys.items():
        write_private(folder / name, text)
    try:
        yield
    finally:
        for name, text in keys.items():
            with suppress(OSError):  # A driver that was frozen may find its successor's there.
                if (folder / name).read_text() == text:
                    (folder / name).unlink()


def security_in(folder: PurePath) -> "Security":
    from distributed import Security

    files = {
        f"tls_{role}_{part}": str(folder / name)
        for role in ("client", "scheduler", "worker")
        for part, name in (("cert", CERTIFICATE), ("key", KEY))
    }
    return Security(require_encryption=True, tls_ca_file=str(folder / CERTIFICATE), **files)


def flags_for(folder: PurePath) -> list[str]:
    """Return the arguments that have Dask's commands use the keys in a folder."""
    files = {"ca-file": CERTIFICATE, "cert": CERTIFICATE, "key": KEY}
    return ["--protocol=tls", *(f"--tls-{flag}={folder / name}" for flag, name in files.items())]
