"""When a run must go on although it seems done, and when it must end although it is not."""

import numpy as np

from nested_dask._calibration.error.estimate import ErrorEstimate
from nested_dask._calibration.error.peaks import scenarios_to_tell
from nested_dask._calibration.planning.allocation import LEAST_SCENARIOS
from nested_dask._sampling.hierarchy import DEEPEST_INNER_COUNT

_LEAST_IN_ALL = 200
_LEAST_FOR_A_CONSTANT = 2**14
_HITS_TO_TELL = 2000
_DEEPEST_LOOK = 2048  # In onsets: an atom that is still there is taken to be real.
_ZERO_BELOW = 1e-3  # In standard deviations of one sample.
_ZERO_AFTER = 2**27  # Inner draws.


def scenarios_owed(appraisal: ErrorEstimate) -> dict[int, float]:
    """Return the scenarios, by rung, that the design needs before its error can be trusted."""
    evidence, design = appraisal.evidence, appraisal.design
    constant = (appraisal.spread == 0).any()
    owed = {
        rung: LEAST_SCENARIOS - evidence.differences.count[rung]
        for rung in range(design.base + 1, design.top + 1)
    }
    least = _LEAST_FOR_A_CONSTANT if constant else _LEAST_IN_ALL
    owed[design.base] = least - evidence.values.count[design.base]
    if (appraisal.atoms.unchecked > appraisal.working_target)[appraisal.is_found].any():
        pilot = evidence.ladder.pilot
        if evidence.differences.hits[pilot].max() < _HITS_TO_TELL:
            owed[pilot] = max(owed.get(pilot, 0.0), evidence.differences.count[pilot])
    if appraisal.goal.has_target:
        target = np.where(appraisal.is_found, appraisal.working_target, np.inf)
        for rung, count in scenarios_to_tell(evidence, design.top, target).items():
            owed[rung] = max(owed.get(rung, 0.0), count)
    return {rung: float(count) for rung, count in owed.items() if count > 0}


def _blocking_atom(appraisal: ErrorEstimate) -> tuple[int, int] | None:
    """Return the rung and entry of the least examined atom that stands in a target's way."""
    entries = np.flatnonzero(appraisal.undecided > appraisal.working_target / 2)
    if not appraisal.goal.has_target or not len(entries):
        return None
    entry = entries[np.argmin(appraisal.atoms.rung[entries])]
    return int(appraisal.atoms.rung[entry]), int(entry)


def deeper_look(appraisal: ErrorEstimate) -> dict[int, float]:
    """Return the scenarios, by rung, that would confirm or dismiss a seeming atom."""
    if (atom := _blocking_atom(appraisal)) is None:
        return {}
    evidence = appraisal.evidence
    rung = min(atom[0] + 2, evidence.rungs - 1)
    return {rung: 100 * float(evidence.differences.kurtosis[atom])}


def reason_to_stop(appraisal: ErrorEstimate, frames_are_final: bool) -> str | None:
    """Return why the targets cannot be met, if more samples would not help."""
    goal, evidence = appraisal.goal, appraisal.evidence
    ladder = evidence.ladder
    if scenarios_owed(appraisal):
        return None
    if not appraisal.error.any() and not goal.has_target:
        return "unreachable"
    deepest = min(_DEEPEST_LOOK * max(ladder.onset, 1.0), DEEPEST_INNER_COUNT)
    if (atom := _blocking_atom(appraisal)) and ladder.inner_counts[atom[0]] >= deepest:
        return "max_depth"
    if not goal.has_target:
        return None
    target, unmet = appraisal.working_target, appraisal.scores > 1
    too_biased = (appraisal.bias > 0.8 * target) & ~appraisal.may_be_zero
    if ladder.inner_counts[appraisal.design.top] >= DEEPEST_INNER_COUNT and too_biased.any():
        return "max_depth"
    if appraisal.may_be_zero.any() and not (unmet & ~appraisal.may_be_zero).any():
        faint = appraisal.error <= _ZERO_BELOW * appraisal.spread
        if faint[appraisal.may_be_zero].all() or evidence.draws.sum() >= _ZERO_AFTER:
            return "value_near_zero"
    if goal.max_cost is None and goal.max_time is None:
        rounding = 2 * np.spacing(np.maximum(np.abs(appraisal.value), appraisal.spread))
        stuck = frames_are_final & (appraisal.view.residual > 0.8 * target)
        # Until a quantile is placed, its value and spread are those of a probability.
        too_fine = appraisal.is_found & (appraisal.target < rounding)
        if (unmet & (too_fine | stuck) & ~appraisal.may_be_zero).any():
            return "unreachable"
    return None
