"""Ending a line of drivers that each die without a word, as when loading the model crashes."""

from nested_dask._errors import ClusterError
from nested_dask._storage.run_store import RunStore
from nested_dask._storage.state import RunState

MOST_IN_VAIN = 10
_NOTE = "starts"


def count_start(store: RunStore, state: RunState | None) -> None:
    """Note that a driver is starting, and raise if too many have since the last progress."""
    cost = 0 if state is None else state.estimate.cost
    before = store.notes().get(_NOTE, {})
    in_vain = before["count"] if before.get("cost") == cost else 0
    if in_vain >= MOST_IN_VAIN:
        forget_starts(store)
        raise ClusterError(
            f"{in_vain} drivers in a row were killed before the run had got any further; see the "
            f"driver's log, and check its memory and its walltime"
        )
    store.note(_NOTE, {"cost": cost, "count": in_vain + 1})


def forget_starts(store: RunStore) -> None:
    store.note(_NOTE, {})
