"""Reading a run from its store, with none of the model's code, Numba or Dask."""

from nested_dask._errors import StoreError
from nested_dask._interface.result import Result
from nested_dask._storage.run_store import RunStore
from nested_dask._storage.state import RunState


def require_run(store: RunStore) -> None:
    if not store.exists():
        raise StoreError(f"there is no run at {store.location}")


def read_state(store: RunStore) -> RunState:
    """Return the last good checkpoint, or raise."""
    require_run(store)
    state = store.read()
    if state is None:
        raise StoreError(f"the run at {store.location} has no checkpoint yet")
    return state


def is_attended(store: RunStore) -> bool:
    """Return whether a driver has the store, or one has been submitted and is yet to start."""
    if store.driver_is_alive():
        return True
    if not store.notes():
        return False
    state = store.read(ledgers=False)
    return state is None or state.activity.status == "queued"


def read_result(store: RunStore) -> Result:
    """Return the result so far, with the status "driver_gone" if its driver has died."""
    # Asked on both sides of the reading, since a driver may end or start in between.
    was_attended = store.exists() and is_attended(store)
    state = read_state(store)
    is_open = state.activity.status in ("queued", "running")
    is_gone = is_open and not was_attended and not is_attended(store)
    return Result(state, status="driver_gone" if is_gone else None)
