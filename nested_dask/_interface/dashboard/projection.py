"""What a tighter target would cost, from a snapshot alone."""

import math
from dataclasses import dataclass

from nested_dask._interface.display.wording import count, duration, rough
from nested_dask._interface.results.derived import errors_of
from nested_dask._storage.state import RunState

# Cost grows as rmse to the minus this: a little over 2 with several levels, and 3 with one.
_MULTILEVEL_ORDER, _NESTED_ORDER = 2.15, 3.0
# On Sobol' scenarios it is 1 to 2, since their noise falls faster and pilots are a fixed cost.
_SOBOL_ORDER = 1.6
_LARGEST_RATIO = 1e50  # Keeps the power finite.


@dataclass(frozen=True)
class Projection:
    """``extra`` is in inner draws beyond those made. ``seconds`` is at the run's latest pace."""

    extra: float
    seconds: float | None


def project(state: RunState, name: str, rmse: float) -> Projection | None:
    """Return the cost of taking a quantity to this rmse, or None if it is too early to tell."""
    estimate, activity = state.estimate, state.activity
    cost = float(estimate.cost)
    error = max(errors_of(estimate.quantities[name]), default=math.inf)
    if not math.isfinite(error) or not cost:
        return None
    least = cost
    if (shortfall := _shortfall(state)) > 1 and estimate.projected_cost:
        # Calibration's own projection allows for the bias, so go on from where that ends.
        cost, error = estimate.projected_cost, error / shortfall
        least = cost if error >= rmse or len(estimate.quantities) > 1 else least
    extra = max(cost * min(error / rmse, _LARGEST_RATIO) ** _order(state), least) - estimate.cost
    pace = activity.draws_per_second or estimate.cost / (activity.elapsed or math.inf)
    return Projection(extra, extra / pace if pace else None) if math.isfinite(extra) else None


def in_words(state: RunState, name: str, rmse: float, max_cost: float | None) -> str:
    """Say what this rmse would cost, and whether the budget allows it."""
    found, cost = project(state, name, rmse), state.estimate.cost
    if found is None:
        return "There are too few samples yet to project the extra cost."
    if found.extra <= 0:
        return f"The error is already within {rough(rmse)}: no extra cost is expected."
    words = (
        f"Projected extra cost: about {rough(found.extra)} inner draws, "
        f"{rough(found.extra / cost)} times those so far"
    )
    words += "." if found.seconds is None else f", or {duration(found.seconds)} at this pace."
    if max_cost is not None and cost + found.extra > max_cost:
        words += f" The run would stop short, at its budget of {count(max_cost)}."
    return words


def _order(state: RunState) -> float:
    is_nested, known = state.goal.method == "nested", state.decision.state
    if state.estimate.sampling == "sobol" and known is not None and known.coordinates.outer:
        return _MULTILEVEL_ORDER if is_nested else _SOBOL_ORDER
    return _NESTED_ORDER if is_nested else _MULTILEVEL_ORDER


def _shortfall(state: RunState) -> float:
    """Return the largest ratio of an error to its target."""
    ratios = [
        error / target
        for quantity in state.estimate.quantities.values()
        for error, target in zip(errors_of(quantity), quantity.target or (), strict=False)
        if target > 0 and math.isfinite(error)
    ]
    return max(ratios, default=0.0)
