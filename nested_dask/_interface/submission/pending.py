"""Whether a driver is on its way to a store that has none. This loads neither Dask nor Numba."""

import time
from contextlib import suppress
from dataclasses import replace

from nested_dask._errors import StoreBusy
from nested_dask._execution.platforms import KINDS, platform_class
from nested_dask._interface.results.derived import LIVE
from nested_dask._storage.run_store import RunStore
from nested_dask._storage.state import RunState, Status
from nested_dask._types import Json

_NOTE = "ticket"
_TRUSTED_SECONDS = 10.0  # A batch system must not be asked at the pace of a progress display.

_seen_coming: dict[str, float] = {}


def ticket_in(store: RunStore) -> Json | None:
    ticket = store.notes().get(_NOTE)
    return ticket if ticket and ticket.get("kind") in KINDS else None


def put_ticket(store: RunStore, kind: str, ticket: Json | None) -> None:
    store.note(_NOTE, {} if ticket is None else ticket | {"kind": kind})


def is_open(state: RunState | None) -> bool:
    return state is None or state.activity.status in LIVE


def is_coming(ticket: Json) -> bool | None:
    """Say whether a ticket's driver still exists, or None if that cannot be seen from here."""
    key = repr(ticket)
    if "jobs" in ticket and time.monotonic() < _seen_coming.get(key, 0):
        return True
    answer = platform_class(ticket["kind"]).is_coming(ticket)
    if answer:
        _seen_coming[key] = time.monotonic() + _TRUSTED_SECONDS
    return answer


def expects_driver(store: RunStore) -> bool:
    """Return whether the run is unfinished, and for all we can tell a driver will take it up."""
    ticket = ticket_in(store)
    if ticket is None or not is_open(state := store.read(ledgers=False)):
        return False
    if "grace" in ticket and state is not None:
        return bool(time.time() - state.activity.updated < ticket["grace"])
    return is_coming(ticket) is not False


def withdraw(store: RunStore) -> None:
    """End a run that is only waiting for its driver, and take that out of the queue."""
    ticket = ticket_in(store)
    if ticket is not None and conclude(store, "stopped", "stopped"):
        platform_class(ticket["kind"]).withdraw(ticket)
        put_ticket(store, ticket["kind"], None)


def conclude(store: RunStore, status: Status, reason: str, error: str | None = None) -> bool:
    """Record the end of an open run that has no driver. Return False if it is not such a run."""
    with suppress(StoreBusy), store.claim() as writer:
        state = store.read()
        if state is not None and is_open(state):
            activity = replace(
                state.activity,
                status=status,
                stop_reason=reason,
                error=error,
                updated=time.time(),
                workers=0,
                queued_workers=0,
            )
            writer.commit(replace(state, activity=activity))
            return True
    return False
