"""Warnings in plain words: what weakens the answer, and what to do about it."""

import numpy as np

from nested_dask._calibration.error.estimate import ErrorEstimate, Part
from nested_dask._calibration.plan import Plan
from nested_dask._calibration.state import CalibrationState
from nested_dask._model.quantities.grid import GridQuantity
from nested_dask._types import Flags

_FEW_HITS = 20
_MANY_HITS = 300
_MILD_KURTOSIS = 25
_HIGH_KURTOSIS = 1000
_VAST_COST = 1e15


def cautions(
    appraisal: ErrorEstimate, stop_reason: str | None, notes: CalibrationState
) -> list[str]:
    # Early rounds always rest on few samples, which is no news until the run has ended.
    settled = stop_reason is not None or notes.projected_cost is None
    settled = settled or appraisal.evidence.draws.sum() >= 2**22
    warnings = [
        f"{_subject(part, flags)}: {text}"
        for part in appraisal.parts
        if settled
        for flags, text in _entry_cautions(appraisal, part, stop_reason)
        if flags.any()
    ]
    return warnings + _run_cautions(appraisal, stop_reason, notes)


def _subject(part: Part, flags: Flags) -> str:
    labels = np.array(part.quantity._labels(part.frame)[0])[flags]
    others = f" and {len(labels) - 1} more" if len(labels) > 1 else ""
    return f"{part.name + ', ' if part.name else ''}{labels[0]}{others}"


def _entry_cautions(
    appraisal: ErrorEstimate, part: Part, stop_reason: str | None
) -> list[tuple[Flags, str]]:
    own, values, base = part.entries, appraisal.evidence.values, appraisal.design.base
    found, constant = appraisal.is_found[own], appraisal.spread[own] == 0
    sampled = values.count[base] >= 2
    unseen = (values.hits[base, own] == 0) & ~constant & found & sampled
    unseen &= not isinstance(part.quantity, GridQuantity)
    few, heavy = (flags & found & ~unseen for flags in _shaky_variances(appraisal, part))
    # A point far out on a curve has few hits, but then its error is far below the others'.
    matters = appraisal.error[own] >= 0.3 * np.fmin(
        appraisal.target[own], appraisal.error[own].max()
    )
    return [
        (
            ~found,
            "too few scenarios lie beyond the quantile to place it, so there is no estimate. "
            "Allow more samples.",
        ),
        (
            constant & sampled,
            "the value was the same in every scenario, so it is taken to be constant. If it "
            "changes on a rare event, use Exceedance or a Plan with more samples.",
        ),
        (
            unseen & (matters | (not part.quantity._is_bounded)),
            "the event was never seen, so the error is an upper bound. Ask for a smaller rmse to "
            "resolve it.",
        ),
        (
            few & matters & ~heavy,
            f"the error rests on fewer than {_FEW_HITS} scenarios, so it is itself rough. Ask for "
            "a smaller rmse to firm it up.",
        ),
        (
            heavy,
            "the kurtosis is very high: a few scenarios carry the variance, which may be infinite, "
            "so the error may be too small. Run to a smaller rmse and see whether the estimate "
            "holds, or cap or transform the values (a logarithm, a quantile).",
        ),
        (
            appraisal.undecided[own] > np.sqrt(appraisal.variance[own]) / 2,
            "the level variances do not fall as K grows, so X seems to have an atom at the "
            "threshold or quantile, which no inner count can resolve. The bias allows for it. "
            "Move the threshold or level off the atom.",
        ),
        (
            appraisal.may_be_zero[own] & (stop_reason is not None),
            "the value cannot be told from zero, so no relative error can be met. Give rmse as "
            "well.",
        ),
    ]


def _shaky_variances(appraisal: ErrorEstimate, part: Part) -> tuple[Flags, Flags]:
    """Find the entries whose values rest on few scenarios, and those with heavy tails."""
    evidence, design, own = appraisal.evidence, appraisal.design, part.entries
    few, heavy = np.zeros((2, own.stop - own.start), dtype=bool)
    for rung in range(design.base, design.top + 1):
        term = evidence.values if rung == design.base else evidence.differences
        weight = 1.0 if rung == design.base else appraisal.alone.weights[0, rung]
        share = weight**2 * term.variance[rung, own] / max(term.count[rung], 1.0)
        hits, kurtosis = term.hits[rung, own], term.kurtosis[rung, own]
        weighty = (share > 0.25 * appraisal.variance[own]) & (kurtosis > _MILD_KURTOSIS)
        if rung == design.base:
            few |= weighty & (hits < _FEW_HITS)
        # A tail's rarity alone gives a high kurtosis, which says nothing of its shape.
        limit = np.where(hits < _FEW_HITS, _MILD_KURTOSIS, _HIGH_KURTOSIS) / part.quantity._rarity
        heavy |= weighty & (kurtosis > limit) & (hits < _MANY_HITS)
    return few, heavy & (not part.quantity._is_bounded)


def _run_cautions(
    appraisal: ErrorEstimate, stop_reason: str | None, notes: CalibrationState
) -> list[str]:
    goal, warnings = appraisal.goal, []
    if isinstance(goal.method, Plan):
        if len(goal.method.samples) == 1:
            warnings.append(
                "A plan of one level cannot measure its bias, so the error is its noise alone. "
                "Add a level, or let the run calibrate itself."
            )
        return warnings
    finest = appraisal.evidence.ladder.inner_counts[appraisal.evidence.finest]
    if stop_reason is not None and finest < 2 * notes.survey.onset:
        warnings.append(
            "The inner noise swamps the spread of X at every inner count tried, so the bias may "
            "be larger than stated. Allow a larger max_cost."
        )
    if stop_reason == "max_depth" and not appraisal.undecided.any():
        warnings.append(
            f"The bias is still too large at {finest} inner draws a scenario, which is the "
            "limit. Ask for a larger rmse, or reduce the inner noise."
        )
    if stop_reason == "unreachable" and goal.has_target:
        warnings.append(
            "The target is finer than floating point or the grid can resolve. Ask for a larger "
            "rmse, or remove the offset from the model's values."
        )
    if stop_reason == "max_cost" and goal.has_target:
        warnings.append("The run reached max_cost before its target. Raise max_cost to go on.")
    if stop_reason is None and (notes.projected_cost or 0) > _VAST_COST:
        warnings.append(
            f"The target needs about {notes.projected_cost:.0e} inner draws. Ten times the rmse "
            "costs about a hundredth as much."
        )
    return warnings
