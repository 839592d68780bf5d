"""The private folder through which the processes of a local cluster speak.

Files work alike on every system, as inherited sockets do not. None is ever replaced, which
Windows refuses while a reader has it open.
"""

import pickle
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from distributed import Security


@dataclass(frozen=True)
class ClusterFolder:
    path: Path

    def ask_for(self, workers: int) -> None:
        with (self.path / "workers").open("ab") as file:
            file.write(b"%d\n" % workers)

    def workers_wanted(self) -> int | None:
        with suppress(OSError, IndexError):
            return int((self.path / "workers").read_bytes().split(b"\n")[-2])
        return None

    def publish(self, address: str, security: "Security") -> None:
        (draft := self.path / "draft").write_bytes(pickle.dumps((address, security)))
        draft.rename(self.path / "scheduler")

    def contact(self) -> bytes | None:
        """Return the scheduler's address and the TLS keys, pickled, once it has started."""
        with suppress(OSError):
            return (self.path / "scheduler").read_bytes()
        return None

    def note_arrival(self, worker: str) -> None:
        with suppress(OSError):
            (self.path / worker).touch()

    def has_arrived(self, worker: str) -> bool:
        return (self.path / worker).exists()

    def give_up(self) -> None:
        """Tell the driver that workers cannot start."""
        (self.path / "hopeless").touch()

    def has_given_up(self) -> bool:
        return (self.path / "hopeless").exists()
