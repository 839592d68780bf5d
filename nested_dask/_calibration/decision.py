"""Calibration's latest decision, and all that it remembers from one round to the next."""

from dataclasses import dataclass, field

from nested_dask._calibration.reporting.run_estimate import RunEstimate
from nested_dask._calibration.state import CalibrationState
from nested_dask._sampling.stream import Stream


@dataclass(frozen=True)
class Order:
    """Sample the first ``blocks`` blocks of a stream.

    Idle workers may run on to ``ahead``, which later rounds will probably ask for.
    """

    stream: Stream
    blocks: int
    ahead: int


@dataclass(frozen=True)
class Decision:
    """One round of a run. ``Decision()`` precedes the first.

    Attributes
    ----------
    orders
        Every stream in use, with a count that never falls. A stream that drops out is abandoned
        for good, and its ledger can go.
    spent
        Inner draws of abandoned streams.
    stop_reason
        None until calibration wants no more; then ``"converged"``, ``"plan_complete"``,
        ``"max_cost"``, ``"max_depth"``, ``"value_near_zero"`` or ``"unreachable"``.
    cost_before, kept
        The inner draws of the store's runs of other quantities, and by name, the answers that
        they have for this run's.
    """

    round: int = 0
    orders: tuple[Order, ...] = ()
    spent: int = 0
    stop_reason: str | None = None
    state: CalibrationState | None = None
    cost_before: int = 0
    kept: dict[str, RunEstimate] = field(default_factory=dict)
