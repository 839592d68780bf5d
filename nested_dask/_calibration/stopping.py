"""When a run must go on although it seems done, and when it must end although it is not."""

import numpy as np

from nested_dask._calibration.allocation import LEAST_SCENARIOS
from nested_dask._calibration.appraisal import CAUTION, Appraisal
from nested_dask._calibration.ladder import DEEPEST_INNER_COUNT

_LEAST_IN_ALL = 200
_LEAST_FOR_A_CONSTANT = 2**14
_DEEPEST_LOOK = 2048  # In noise ratios: an atom that is still there is taken to be real.
_ZERO_BELOW = 1e-3  # In standard deviations of one sample.
_ZERO_AFTER = 2**27  # Inner draws.


def scenarios_owed(appraisal: Appraisal) -> dict[int, float]:
    """Return the scenarios, by rung, that the design needs before its error can be trusted."""
    evidence, design = appraisal.evidence, appraisal.design
    constant = (appraisal.spread == 0).any()
    owed = {
        rung: LEAST_SCENARIOS - evidence.differences.count[rung]
        for rung in range(design.base + 1, design.top + 1)
    }
    least = _LEAST_FOR_A_CONSTANT if constant else _LEAST_IN_ALL
    owed[design.base] = least - evidence.values.count[design.base]
    return {rung: float(count) for rung, count in owed.items() if count > 0}


def needs_deeper_look(appraisal: Appraisal) -> bool:
    """Say whether a seeming atom stands in the way, which a much larger K would confirm."""
    return appraisal.goal.has_target and bool(
        (appraisal.undecided > appraisal.working_target / 2).any()
    )


def reason_to_stop(appraisal: Appraisal, frames_are_final: bool) -> str | None:
    """Return why the targets cannot be met, if more samples would not help."""
    goal, evidence = appraisal.goal, appraisal.evidence
    ladder = evidence.ladder
    if scenarios_owed(appraisal):
        return None
    if not appraisal.error.any() and not goal.has_target:
        return "unreachable"
    finest = ladder.inner_counts[evidence.finest]
    if needs_deeper_look(appraisal) and finest >= min(
        _DEEPEST_LOOK * max(ladder.noise_ratio, 1.0), DEEPEST_INNER_COUNT
    ):
        return "max_depth"
    if not goal.has_target:
        return None
    target, unmet = appraisal.working_target, appraisal.scores > 1
    too_biased = (CAUTION * appraisal.bias**2 > target**2) & ~appraisal.may_be_zero
    if ladder.inner_counts[appraisal.design.top] >= DEEPEST_INNER_COUNT and too_biased.any():
        return "max_depth"
    if appraisal.may_be_zero.any() and not (unmet & ~appraisal.may_be_zero).any():
        faint = appraisal.error <= _ZERO_BELOW * appraisal.spread
        if faint[appraisal.may_be_zero].all() or evidence.draws.sum() >= _ZERO_AFTER:
            return "value_near_zero"
    if goal.max_cost is None and goal.max_time is None:
        rounding = 2 * np.spacing(np.maximum(np.abs(appraisal.value), appraisal.spread))
        stuck = frames_are_final & (CAUTION * appraisal.view.residual**2 > target**2)
        if (unmet & ((appraisal.target < rounding) | stuck) & ~appraisal.may_be_zero).any():
            return "unreachable"
    return None
