"""From the samples so far to an ``RunEstimate``."""

from dataclasses import replace

import numpy as np

from nested_dask._calibration.decision import Decision
from nested_dask._calibration.error.estimate import ErrorEstimate, Part, parts_of
from nested_dask._calibration.error.level_statistics import Totals
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.plan import Plan
from nested_dask._calibration.planning.orders import cost_so_far
from nested_dask._calibration.reporting.run_estimate import (
    Curve,
    LevelEstimate,
    QuantityEstimate,
    RunEstimate,
)
from nested_dask._calibration.reporting.warnings import cautions
from nested_dask._calibration.state import CalibrationState
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import View
from nested_dask._statistics.rates import fit_rate
from nested_dask._types import Floats


def assess(problem: Problem, goal: Goal, decision: Decision, totals: Totals) -> RunEstimate:
    """Return the answer so far. The streams need not have reached what the course orders."""
    cost = cost_so_far(decision, totals)
    if not decision.memory:
        readings = {
            name: QuantityEstimate(
                type(quantity).__name__, True, [name], [np.nan], [np.inf], [np.inf]
            )
            for name, quantity in problem.quantities.items()
        }
        return RunEstimate(readings, "pilot", "pilot", cost)
    notes = CalibrationState.from_json(decision.memory)
    if notes.earlier is not None:
        return replace(RunEstimate.from_json(notes.earlier), cost=cost)
    appraisal = None
    if notes.designs:
        choose = decision.stop_reason is None
        appraisal = notes.appraise(next(iter(notes.designs)), problem, goal, totals, choose)
    if appraisal is None:
        readings = {part.name: _blank(part, goal) for part in parts_of(problem, notes.frames)}
        return RunEstimate(readings, "pilot", "pilot", cost, notes.projected_cost)
    return run_estimate_of(appraisal, notes, cost, decision.stop_reason)


def run_estimate_of(
    appraisal: ErrorEstimate, notes: CalibrationState, cost: int, stop_reason: str | None = None
) -> RunEstimate:
    method, description = _describe(appraisal)
    return RunEstimate(
        quantities={part.name: _reading(appraisal, part, notes) for part in appraisal.parts},
        method=method,
        description=description,
        cost=cost,
        projected_cost=notes.projected_cost and max(notes.projected_cost, float(cost)),
        warnings=cautions(appraisal, stop_reason, notes),
    )


def _describe(appraisal: ErrorEstimate) -> tuple[str, str]:
    design, ladder = appraisal.design, appraisal.evidence.ladder
    first, last = ladder.inner_counts[design.base], ladder.inner_counts[design.top]
    if ladder.coupling == "adaptive":
        levels = "one level" if design.depth == 1 else f"{design.depth} levels"
        return "adaptive", f"adaptive inner counts up to {last}, {levels}"
    if design.depth == 1:
        return "nested", f"plain nested, K = {first}"
    alpha = "" if design.alpha is None else f", alpha = {design.alpha:g}"
    return design.method, (
        f"{ladder.coupling} {design.method.upper()}, K = {first} to {last}, "
        f"M = {design.root**design.step}, {design.depth} levels{alpha}"
    )


def _blank(part: Part, goal: Goal) -> QuantityEstimate:
    labels, scalar = part.quantity._labels(part.frame)
    absolute, count = goal.targets(part.name)[0], len(labels)
    return QuantityEstimate(
        kind=type(part.quantity).__name__,
        scalar=scalar,
        labels=labels,
        value=[np.nan] * count,
        std_error=[np.inf] * count,
        bias=[np.inf] * count,
        target=None if absolute is None else [absolute] * count,
    )


def _reading(appraisal: ErrorEstimate, part: Part, notes: CalibrationState) -> QuantityEstimate:
    entries = part.entries
    found, target = appraisal.is_found[entries], appraisal.target[entries]
    value = part.quantity._tidy(appraisal.value[entries])
    alpha, beta = _rates(appraisal, entries.start + int(np.argmax(appraisal.scores[entries])))
    return replace(
        _blank(part, appraisal.goal),
        value=np.where(found, value, np.nan).tolist(),
        std_error=np.where(found, np.sqrt(appraisal.variance[entries]), np.inf).tolist(),
        bias=np.where(found, appraisal.bias[entries], np.inf).tolist(),
        target=None if np.isnan(target).any() else target.tolist(),
        levels=_levels(appraisal, entries, notes.planned),
        curve=_curve(appraisal, part),
        alpha=alpha,
        beta=beta,
    )


def _levels(appraisal: ErrorEstimate, entries: slice, planned: list[float]) -> list[LevelEstimate]:
    evidence, design = appraisal.evidence, appraisal.design
    levels = []
    for rung in range(evidence.rungs):
        samples = int(evidence.counts[rung])
        wanted = max(int(planned[rung]) if rung < len(planned) else 0, samples)
        if not wanted and not design.base <= rung <= design.top:
            continue
        is_difference = rung not in (0, design.base)
        term = evidence.differences if is_difference else evidence.values
        mean = term.mean[rung] + (0.0 if is_difference else appraisal.view.offset)
        kurtosis = np.where(term.hits[rung] > 0, term.kurtosis[rung], np.nan)
        levels.append(
            LevelEstimate(
                inner_count=evidence.ladder.inner_counts[rung],
                samples=samples,
                planned=wanted,
                cost=int(evidence.draws[rung]),
                weight=1.0 if rung == design.base else float(appraisal.alone.weights[0, rung]),
                is_difference=is_difference,
                mean=_known(mean[entries], term.count[rung] >= 1),
                variance=_known(term.variance[rung, entries], term.count[rung] >= 2),
                kurtosis=kurtosis[entries].tolist(),
                pooled_samples=float(term.count[rung]),
            )
        )
    return levels


def _known(values: Floats, known: bool) -> list[float]:
    return [float(value) if known else np.nan for value in values]


def _rates(appraisal: ErrorEstimate, entry: int) -> tuple[float | None, float | None]:
    evidence = appraisal.evidence
    term, counts = evidence.differences, np.array(evidence.ladder.inner_counts[: evidence.rungs])
    usable = term.hits[:, entry] >= 5
    if not isinstance(appraisal.goal.method, Plan):
        usable &= counts >= 2 * evidence.ladder.onset
    variance, mean = term.variance[usable, entry], term.mean[usable, entry]
    alpha = fit_rate(counts[usable], mean, np.sqrt(variance / term.count[usable]))
    beta = fit_rate(counts[usable], variance, variance / np.sqrt(term.hits[usable, entry]))
    return alpha.value if alpha else None, beta.value if beta else None


def _curve(appraisal: ErrorEstimate, part: Part) -> Curve | None:
    if not np.isfinite(appraisal.variance).all():
        return None
    sketch = part.quantity._sketch(part.frame, appraisal.estimates_for(part))
    if sketch is None:
        return None
    if isinstance(sketch.entries, View):
        view = replace(sketch.entries, columns=sketch.entries.columns + part.columns.start)
        curve = ErrorEstimate.through(appraisal.goal, [], appraisal.columns, appraisal.design, view)
        y, error = curve.value, curve.error
    else:
        y, error = (a[part.entries][sketch.entries] for a in (appraisal.value, appraisal.error))
    return Curve(sketch.kind, sketch.x.tolist(), sketch.tidy(y).tolist(), error.tolist())
