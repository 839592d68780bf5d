"""What submitting asks of a place that runs drivers.

A *ticket* is JSON that names a driver which is yet to take up the store. It is kept in the store,
so that a run with no driver at the moment can be told from one whose driver has gone.
"""

import hashlib
import os
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from nested_dask._execution.platforms.cluster import Cluster
from nested_dask._execution.platforms.private import write_private
from nested_dask._schema import Schema
from nested_dask._types import Json

if TYPE_CHECKING:
    from nested_dask._execution.shipping.local_modules import ModuleText


@dataclass(frozen=True)
class Launch:
    """A run file's absolute path and its text, and where its store is.

    ``code`` lists the Python files that it names, as it names them. ``modules`` are all of the
    user's own that the problem needs, once it has been loaded.
    """

    path: Path
    text: str
    store: str
    store_as_given: str | None = None
    code: tuple[str, ...] = ()
    modules: "dict[str, ModuleText]" = field(default_factory=dict)

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def name(self) -> str:
        """A name that every platform accepts, and that two stores do not share."""
        stem = "-".join(re.findall("[a-z0-9]+", self.path.stem.lower()))[:20].strip("-")
        digest = hashlib.sha256(self.store.encode(errors="replace")).hexdigest()[:8]
        return "-".join(filter(None, ("nd", stem, digest)))

    @property
    def work(self) -> Path:
        """The private folder for logs, job scripts and keys."""
        return self.folder / "nested-dask-jobs" / self.name

    @property
    def copy(self) -> Path:
        return self.work / "run.toml"

    @property
    def arguments(self) -> list[str]:
        """Python's arguments for a driver. It reads a copy, so the file may be edited meanwhile."""
        command = ["submit", "--here", f"--copy={self.copy}", str(self.path)]
        return ["-P", "-m", "nested_dask", *command]

    def resolve(self, path: str) -> Path:
        """Return the place of a path that the run file gives."""
        return Path(os.path.abspath(self.folder / os.path.expanduser(path)))

    def write_copy(self) -> None:
        write_private(self.copy, self.text)


class Platform(ABC):
    """``settings`` is a run file's cluster table, less its kind, and fits ``keys``."""

    keys: ClassVar[Schema]
    handover_status: ClassVar[int] = 0  # What a driver exits with when another is to follow.
    restarts_scheduler: ClassVar[bool] = False

    def __init__(self, settings: Json, launch: Launch) -> None:
        self.settings, self.launch = settings, launch

    @abstractmethod
    def cluster(self) -> Cluster | int | None:
        """Return a driver's cluster; for this machine, the number of workers if one is given."""

    # For whoever submits. The problem has been loaded by then.

    @property
    def shares_store(self) -> bool:
        """Whether the store can be reached from here, as well as by the driver."""
        return True

    @abstractmethod
    def preview(self) -> str:
        """Return what `start` would send, changing nothing."""

    def prepare(self) -> None:  # noqa: B027
        """Raise whatever can be found wrong before the store is touched."""

    @abstractmethod
    def start(self) -> Json:
        """Start a driver that outlives this process, and return its ticket."""

    @abstractmethod
    def describe(self, ticket: Json) -> str:
        """Say what was started, and where its log is."""

    # For anyone who has the store.

    @classmethod
    def is_coming(cls, ticket: Json) -> bool | None:
        """Say whether a ticket's driver still exists, or None if that cannot be seen from here."""
        return None

    @classmethod  # noqa: B027
    def withdraw(cls, ticket: Json) -> None:
        """Take a ticket's driver out of its queue, if that can be done from here."""

    # For the driver.

    def seconds_left(self) -> float | None:
        """Return the time until this driver should make way for the next."""
        return None

    def arrange_successor(self, ticket: Json | None) -> Json | None:
        """Have another driver follow this one, however it ends, and return the new ticket."""
        return None

    def has_successor(self) -> bool:
        return False

    def dismiss_successor(self) -> None:  # noqa: B027
        """Call off the driver that was to follow."""

    def release(self) -> None:  # noqa: B027
        """Give up what the run's drivers shared, since it has ended."""
