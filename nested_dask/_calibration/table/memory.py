"""What a run that visits a table's rows remembers between its stages."""

from dataclasses import dataclass, field

from nested_dask._calibration.state import CalibrationState
from nested_dask._sampling.tuned.tuning import Tuning
from nested_dask._variants import Memory

NAME, NUMBER = "table", 6  # As a `Sampler` has them.


@dataclass(frozen=True)
class TableMemory(Memory, kind="table"):
    """``halved`` has the largest inner count and the mse_ratio when the error last halved."""

    tuning: Tuning
    stage: int = 0
    halved: list[float] = field(default_factory=list)


def table_memory(state: CalibrationState) -> TableMemory | None:
    """Return None unless the run visits the rows."""
    memory = state.memories.get(NAME)
    return memory if isinstance(memory, TableMemory) else None
