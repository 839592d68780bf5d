"""The figures that follow from a snapshot, worked out once for every display and for `Result`."""

import math
import sys
from collections.abc import Iterable
from dataclasses import replace
from statistics import NormalDist

from nested_dask._calibration.reporting.run_estimate import LevelEstimate, QuantityEstimate
from nested_dask._storage.state import RunState

LIVE = ("queued", "running")
_ROUNDING = 16 * sys.float_info.epsilon  # What a long sum may lose, relative to its terms.


def errors_of(reading: QuantityEstimate) -> list[float]:
    """Return each entry's rmse."""
    return list(map(math.hypot, reading.std_error, reading.bias))


def interval(
    value: float, std_error: float, bias: float = 0.0, level: float = 0.95
) -> tuple[float, float]:
    """Return the ends of an interval that is never narrower than a normal one on the rmse."""
    score = -NormalDist().inv_cdf((1 - level) / 2)
    # The bias is judged from the same samples, so it and the noise tend to err on the same side.
    half = max(score * std_error + bias, score * math.hypot(std_error, bias))
    return value - half, value + half


def intervals_of(reading: QuantityEstimate, level: float = 0.95) -> list[tuple[float, float]]:
    """Return each entry's interval."""
    entries = zip(reading.value, reading.std_error, reading.bias, strict=True)
    return [interval(*entry, level) for entry in entries]


def met_goal(state: RunState, readings: Iterable[QuantityEstimate]) -> bool:
    """Return whether the run converged, or completed a plan within any target."""
    if state.activity.stop_reason != "plan_complete":
        return state.activity.stop_reason == "converged"
    return all(
        error <= target
        for reading in readings
        for error, target in zip(errors_of(reading), reading.target or (), strict=False)
    )


def has_answer(state: RunState) -> bool:
    """Return whether every entry has a value."""
    readings = state.estimate.quantities.values()
    return all(math.isfinite(value) for reading in readings for value in reading.value)


def seconds_left(state: RunState) -> float | None:
    """Return the time that the projected cost would take at the present rate."""
    projected, rate = state.estimate.projected_cost, state.activity.draws_per_second
    if projected is None or not math.isfinite(projected) or rate <= 0:
        return None
    return max(projected - state.estimate.cost, 0) / rate


def warnings_of(state: RunState) -> list[str]:
    """Return calibration's warnings, and then the driver's."""
    return [*state.estimate.warnings, *state.activity.notices]


def least_accurate(reading: QuantityEstimate) -> int:
    """Return the entry that is furthest from its target, or has the largest error."""
    errors = errors_of(reading)
    targets = reading.target or [1.0] * len(errors)
    ratios = [error / (target or 1.0) for error, target in zip(errors, targets, strict=True)]
    return max(range(len(errors)), key=ratios.__getitem__, default=0)


def shown_levels(reading: QuantityEstimate) -> list[LevelEstimate]:
    """Return the levels of the least accurate entry alone, with 0 for what is only rounding."""
    entry = least_accurate(reading)
    return [_one_entry(level, entry) for level in reading.levels]


def _one_entry(level: LevelEstimate, entry: int) -> LevelEstimate:
    mean, variance, kurtosis = level.mean[entry], level.variance[entry], level.kurtosis[entry]
    if abs(mean) < _ROUNDING * math.sqrt(variance):
        mean = 0.0  # Its samples cancel, as when a threshold is crossed as often each way.
    return replace(level, mean=[mean], variance=[variance], kurtosis=[kurtosis])
