"""The run's milestones, thinned so that a long run keeps no more than a short one."""

from nested_dask._calibration.reporting.run_estimate import RunEstimate
from nested_dask._storage.state import Milestone

MOST_MILESTONES = 200  # More draw a smoother plot, and swell every checkpoint.
_STEP_WITHIN_ROUND = 1.1  # The growth in cost that earns one before a round ends; likewise.


def with_milestone(
    history: tuple[Milestone, ...],
    estimate: RunEstimate,
    *,
    round: int,
    elapsed: float,
    round_ended: bool,
) -> tuple[Milestone, ...]:
    """Return the history with this moment added, if it is far enough from the last."""
    last_cost = history[-1].cost if history else 0
    if estimate.cost <= last_cost * (1 if round_ended else _STEP_WITHIN_ROUND):
        return history
    quantities = {
        name: quantity for name, quantity in estimate.quantities.items() if quantity.value
    }
    milestone = Milestone(
        round=round,
        cost=estimate.cost,
        elapsed=elapsed,
        description=estimate.description,
        value={name: quantity.value[0] for name, quantity in quantities.items()},
        std_error={name: quantity.std_error[0] for name, quantity in quantities.items()},
        bias={name: quantity.bias[0] for name, quantity in quantities.items()},
    )
    return _thinned((*history, milestone))


def _thinned(history: tuple[Milestone, ...]) -> tuple[Milestone, ...]:
    if len(history) <= MOST_MILESTONES:
        return history
    # Plots have cost on a log scale: drop the point whose neighbours are closest on it.
    crowded = min(
        range(1, len(history) - 1), key=lambda i: history[i + 1].cost / history[i - 1].cost
    )
    return history[:crowded] + history[crowded + 1 :]
