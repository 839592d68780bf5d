"""One look at a run, whatever state it and its store are in."""

from dataclasses import dataclass

from nested_dask._errors import StoreError
from nested_dask._interface.display.pages.markup import Tone
from nested_dask._interface.display.pages.overview import verdict
from nested_dask._interface.results.readings import LIVE
from nested_dask._interface.results.stored import is_attended, read_result
from nested_dask._interface.submission.tickets import is_open
from nested_dask._storage.run_store import RunStore
from nested_dask._storage.state import RunState

_STATELESS: dict[str, tuple[Tone, str, str]] = {
    "vacant": ("quiet", "No run yet", "one that starts here will appear"),
    "queued": ("quiet", "Queued", "waiting for the driver's first checkpoint"),
    "driver_gone": ("bad", "Driver gone", "it ended before its first checkpoint"),
    "unreadable": ("bad", "Unreadable", ""),
}


@dataclass(frozen=True)
class Sighting:
    """``status`` is that of a `Result`, or "vacant" or "unreadable". ``fault`` explains trouble."""

    status: str
    state: RunState | None = None
    fault: str = ""

    @property
    def is_live(self) -> bool:
        return self.status in LIVE

    @property
    def verdict(self) -> tuple[Tone, str, str]:
        if self.state is None:
            return _STATELESS[self.status]
        if self.status == "unreadable":
            return "bad", "Unreadable", "these are the last figures that could be read"
        return verdict(self.state, self.status)


def sight(store: RunStore, *, ledgers: bool = False) -> Sighting:
    """Read a store. Only with ``ledgers`` are the samples read, and so checked for damage."""
    try:
        state = store.read(ledgers=ledgers)
        if state is None:
            if not store.exists():
                return Sighting("vacant")
            return Sighting("queued" if is_attended(store) else "driver_gone")
        if not is_open(state) or store.driver_is_alive():
            return Sighting(state.activity.status, state)
        result = read_result(store)  # It tells a driver that is queued from one that has died.
        return Sighting(result.status, result._state)
    except (StoreError, OSError) as error:
        return Sighting("unreadable", fault=str(error))
