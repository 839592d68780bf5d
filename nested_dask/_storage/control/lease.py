"""The lease that admits one driver at a time.

Drivers serve numbered *terms*. A term is won by creating its file, which only one can do, and
the highest term holds the store. Clocks decide only when a takeover may be tried: a wrong clock
can unseat a driver, and cannot let two commit.
"""

import os
import secrets
import socket
import time
from contextlib import suppress
from dataclasses import dataclass, replace

from nested_dask._errors import Damaged, LeaseLost, StoreError, Unavailable
from nested_dask._storage import checkpoints, strict_json
from nested_dask._storage.backends.base import Backend
from nested_dask._storage.control import process
from nested_dask._storage.layout import CONTROL, LEASE_NAME, LEASES, lease_key, term_of
from nested_dask._storage.records import from_json, to_json

LEASE_SECONDS = 30.0  # Shorter replaces a dead driver sooner, and unseats a slow one.
CLOCK_PROBE = f"{CONTROL}/clock"

# A process can outlive its driver, and a full disk can keep that driver from saying so.
_abandoned_tokens: set[str] = set()


@dataclass(frozen=True)
class Holder:
    """A driver that took the lease. ``since`` and ``renewed`` are Unix times by its own clock."""

    host: str
    pid: int
    since: float
    renewed: float
    lease_seconds: float
    token: str
    pid_space: str
    birth: str | None = None
    released: bool = False

    @staticmethod
    def this_process(lease_seconds: float) -> "Holder":
        now, pid = time.time(), os.getpid()
        return Holder(
            host=socket.gethostname(),
            pid=pid,
            since=now,
            renewed=now,
            lease_seconds=lease_seconds,
            token=secrets.token_hex(8),
            pid_space=process.pid_space(),
            birth=process.birth(pid),
        )

    def has_left(self) -> bool:
        """Say whether it has certainly stopped driving, whatever the age of its lease."""
        if self.released or self.token in _abandoned_tokens:
            return True
        return self.pid_space == process.pid_space() and process.has_ended(self.pid, self.birth)

    def __str__(self) -> str:
        since = time.strftime("%Y-%m-%d %H:%M:%S UTC", time.gmtime(self.since))
        return f"process {self.pid} on {self.host} (since {since})"


def terms(backend: Backend) -> list[int]:
    return [term_of(name) for name in backend.children(LEASES) if LEASE_NAME.fullmatch(name)]


def last_term(backend: Backend) -> int:
    """Return the highest term so far. Checkpoints remember it if the leases are lost."""
    return max([0, *terms(backend), *map(term_of, checkpoints.names(backend))])


def holder_of(backend: Backend, term: int) -> Holder | None:
    """Return the driver of a term, or None if its lease is missing or damaged."""
    with suppress(Damaged):
        return from_json(strict_json.unsealed(backend.get(lease_key(term)) or b""), Holder)
    return None


def clock_offset(backend: Backend) -> float:
    """Return the lead of the store's clock over this machine's; zero if it is read-only."""
    try:
        backend.put(CLOCK_PROBE, b"")
    except Unavailable:
        raise
    except StoreError:
        return 0.0
    stamp = backend.modified(CLOCK_PROBE)
    # The time is read last, so that a slow store makes leases look younger, never older.
    return 0.0 if stamp is None else stamp - time.time()


class Lease:
    """One driver's term."""

    def __init__(self, backend: Backend, term: int, holder: Holder) -> None:
        self.term = term
        self.holder = holder
        self._backend = backend
        self._loss: str | None = None

    def win(self) -> bool:
        """Try to begin the term."""
        self._backend.create(lease_key(self.term), strict_json.sealed(to_json(self.holder)))
        # Reading back also settles a creation whose reply was lost, and one of a long-past term.
        winner = holder_of(self._backend, self.term)
        return winner == self.holder and max(terms(self._backend), default=0) == self.term

    def clear_predecessors(self) -> None:
        self._backend.sweep()
        with suppress(StoreError):  # An old lease that stays does no harm.
            for term in terms(self._backend):
                if term < self.term:
                    self._backend.delete(lease_key(term))

    def check(self) -> None:
        """Raise ``LeaseLost`` unless this is still the highest term."""
        if self._loss is None:
            self._loss = self._find_loss()
        if self._loss is not None:
            raise LeaseLost(f"this driver no longer holds {self._backend.location}: {self._loss}")

    def renew(self) -> None:
        self._write(replace(self.holder, renewed=time.time()))

    def release(self) -> None:
        self._write(replace(self.holder, renewed=time.time(), released=True))

    def abandon(self) -> None:
        """Write nothing more, whether or not the store could be told."""
        self._loss = self._loss or "it has released it"
        _abandoned_tokens.add(self.holder.token)

    def _write(self, holder: Holder) -> None:
        self._backend.put(lease_key(self.term), strict_json.sealed(to_json(holder)), self.check)

    def _find_loss(self) -> str | None:
        highest = max(terms(self._backend), default=0)
        if highest < self.term:
            return "its lease was deleted"
        holder = holder_of(self._backend, highest)
        # The token tells this run from another that was started where this one was deleted.
        if highest > self.term or (holder is not None and holder.token != self.holder.token):
            return f"{holder or 'another driver'} has taken over"
        return None
