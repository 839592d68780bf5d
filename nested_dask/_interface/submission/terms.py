"""What all the drivers of one submission share, beyond the run's state."""

from dataclasses import dataclass, replace

from nested_dask._calibration.goal import Goal
from nested_dask._storage.records import from_json, to_json
from nested_dask._storage.run_store import RunStore
from nested_dask._storage.state import RunState

_NOTE = "submission"


@dataclass(frozen=True)
class Terms:
    """``written`` is the run file's goal, and ``ends_at`` the elapsed time at which to stop.

    The goal itself is in the state, where a request to tighten may since have changed it.
    """

    run_file: str
    copy: str
    written: Goal
    ends_at: float | None

    @staticmethod
    def of(run_file: str, copy: str, written: Goal, state: RunState) -> "Terms":
        """Return the terms of a submission that starts from this state."""
        allowed = state.goal.max_time
        ends_at = None if allowed is None else state.activity.elapsed + allowed
        return Terms(run_file, copy, written, ends_at)

    @staticmethod
    def read(store: RunStore) -> "Terms | None":
        fields = store.notes().get(_NOTE)
        return from_json(fields, Terms) if fields else None

    def write(self, store: RunStore) -> None:
        store.note(_NOTE, to_json(self))

    def are_for(self, written: Goal) -> bool:
        return self.written == written

    def goal_left(self, state: RunState) -> Goal:
        """Return the stored goal, with what earlier drivers have left of its time."""
        if self.ends_at is None:
            return state.goal
        return replace(state.goal, max_time=max(self.ends_at - state.activity.elapsed, 1e-9))
