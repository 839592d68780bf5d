"""What all the drivers of one submission share, beyond the run's state."""

from dataclasses import asdict, dataclass, replace

from nested_dask._calibration.goal import Goal
from nested_dask._records import rebuilt
from nested_dask._storage.run_store import RunStore
from nested_dask._storage.state import RunState
from nested_dask._types import Json

_NOTE = "submission"


@dataclass(frozen=True)
class Terms:
    """``written`` is the run file's goal, and ``ends_at`` the elapsed time at which to stop.

    The goal itself is in the state, where a request to tighten may since have changed it.
    """

    run_file: str
    copy: str
    written: Json
    ends_at: float | None

    @staticmethod
    def of(run_file: str, copy: str, written: Goal, state: RunState) -> "Terms":
        """Return the terms of a submission that starts from this state."""
        allowed = state.goal.max_time
        ends_at = None if allowed is None else state.activity.elapsed + allowed
        return Terms(run_file, copy, written.to_json(), ends_at)

    @staticmethod
    def read(store: RunStore) -> "Terms | None":
        fields = store.notes().get(_NOTE)
        return rebuilt(Terms, fields) if fields else None

    def write(self, store: RunStore) -> None:
        store.note(_NOTE, asdict(self))

    def are_for(self, written: Goal) -> bool:
        return Goal.from_json(self.written) == written

    def goal_left(self, state: RunState) -> Goal:
        """Return the stored goal, with what earlier drivers have left of its time."""
        if self.ends_at is None:
            return state.goal
        return replace(state.goal, max_time=max(self.ends_at - state.activity.elapsed, 1e-9))
