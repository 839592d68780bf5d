"""Asking a store for other quantities than it last held. The first of these that applies is done:

1. An earlier run in the store had these quantities: it is taken up again.
2. A run's sums hold their columns, and little or nothing more is needed: its streams go on.
3. A new run begins.

The run that is left joins the store's earlier ones. A quantity that any of them has answered keeps
that answer, for as long as it meets the target.
"""

from collections.abc import Iterator
from dataclasses import replace

from nested_dask._calibration.accounts import needs_no_samples, working_goal
from nested_dask._calibration.calibrate import LEAST_BUDGET, decide, rows_for
from nested_dask._calibration.decision import Decision
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.reporting.answer import answer_so_far
from nested_dask._calibration.reporting.run_estimate import RunEstimate
from nested_dask._calibration.reuse.columns import Origin, taken_over
from nested_dask._calibration.reuse.kept import answer_to_keep, worst_error
from nested_dask._errors import InputError
from nested_dask._model.checks.fingerprint import (
    quantity_differences,
    related_quantities,
    with_quantities,
)
from nested_dask._model.problem import Problem
from nested_dask._sampling.plan import Plan
from nested_dask._sampling.stream import Key
from nested_dask._statistics.ledger import Ledger
from nested_dask._storage.state import Activity, RunState
from nested_dask._types import Json

# Earlier runs that keep their samples, and not only their answers. Each swells every checkpoint.
_WITH_SAMPLES = 8
# Streams go on only if their cost is to grow by less than this factor. Their shifts and grids were
# placed for other quantities, so a longer run does better with its own.
_MOST_GROWTH = 3.0

Start = tuple[Decision, dict[Key, Ledger]]


def has_finished_a_run(stored: RunState) -> bool:
    return any(run.activity.status == "finished" for run in (stored, *stored.earlier))


def earlier_run(problem: Problem, stored: RunState) -> RunState | None:
    """Return the store's earlier run of these quantities, if it has one, as its present run."""
    for run in stored.earlier:
        if run.decision.round and not quantity_differences(run.identity.fingerprint, problem):
            return replace(
                run,
                decision=_with_cost_since(run.decision, run, stored),
                activity=_paused(stored, run.activity.notices),
                earlier=_set_aside(stored, but=run),
            )
    return None


def new_run(problem: Problem, goal: Goal, source: Json, stored: RunState) -> RunState:
    """Return a run of quantities that are new to the store, with its first decision."""
    runs = [run for run in (stored, *stored.earlier) if run.activity.status == "finished"]
    origins = [_origins(problem, run) for run in runs]
    fresh = Decision(cost_before=stored.estimate.cost, kept=_best_answers(runs, origins))
    start = None
    if not needs_no_samples(problem, goal, fresh):
        starts = list(_on_stored_samples(problem, goal, fresh, stored, runs, origins))
        start = min(starts, key=lambda start: start[0].stop_reason is None, default=None)
    if start is None:
        _require_budget(problem, goal, fresh)
        start = decide(problem, goal, fresh, {}), {}
    decision, ledgers = start
    fingerprint = with_quantities(stored.identity.fingerprint, problem)
    return RunState(
        replace(stored.identity, fingerprint=fingerprint, source=source),
        goal,
        decision,
        ledgers,
        answer_so_far(problem, goal, decision, {k: v.total for k, v in ledgers.items() if v.total}),
        _paused(stored, ()),
        earlier=_set_aside(stored),
    )


def _origins(problem: Problem, run: RunState) -> dict[str, list[Origin]]:
    found = related_quantities(run.identity.fingerprint, problem)
    return {name: [Origin(*own) for own in related] for name, related in found.items()}


def _best_answers(
    runs: list[RunState], origins: list[dict[str, list[Origin]]]
) -> dict[str, RunEstimate]:
    answers = [
        (name, answer_to_keep(run.estimate, origin.name, name))
        for run, by_name in zip(runs, origins, strict=True)
        for name, own in by_name.items()
        for origin in own
        if origin.is_same
    ]
    answers.sort(key=lambda pair: worst_error(pair[1].quantities[pair[0]]), reverse=True)
    return dict(answers)


def _on_stored_samples(
    problem: Problem,
    goal: Goal,
    fresh: Decision,
    stored: RunState,
    runs: list[RunState],
    origins: list[dict[str, list[Origin]]],
) -> Iterator[Start]:
    """Yield the next decision on the samples of each run that is worth going on with."""
    for run, own in zip(runs, origins, strict=True):
        rows = rows_for(problem, goal, run.decision)
        found = (
            (rows, run.ledgers)
            if rows
            else taken_over(problem, goal, own, run.decision, run.ledgers)
        )
        if found is None:
            continue
        last, ledgers = replace(_with_cost_since(found[0], run, stored), kept=fresh.kept), found[1]
        totals = {key: ledger.total for key, ledger in ledgers.items() if ledger.total}
        decision = decide(problem, goal, last, totals)
        assert decision.state is not None
        goes_on = totals.keys() <= {order.stream.key for order in decision.orders}
        cost = last.spent + sum(total.draws for total in totals.values())
        is_near = (decision.state.projected_cost or 0) <= _MOST_GROWTH * cost
        answers = answer_so_far(problem, goal, decision, totals).quantities.values()
        if rows or (goes_on and is_near and max(map(worst_error, answers)) < float("inf")):
            yield decision, ledgers


def _require_budget(problem: Problem, goal: Goal, fresh: Decision) -> None:
    left = working_goal(problem, goal, fresh).max_cost
    least = goal.method._cost if isinstance(goal.method, Plan) else LEAST_BUDGET
    if left is not None and left < least and not needs_no_samples(problem, goal, fresh):
        raise InputError(
            f"the store's samples cannot answer this, and max_cost={goal.max_cost:g} leaves no "
            f"room for more, since it counts the {fresh.cost_before:,} inner draws that the store "
            f"has used. Raise max_cost"
        )


def _with_cost_since(decision: Decision, run: RunState, stored: RunState) -> Decision:
    since = stored.estimate.cost - run.estimate.cost
    return replace(decision, cost_before=decision.cost_before + since)


def _paused(stored: RunState, notices: tuple[str, ...]) -> Activity:
    """It is never "finished", so that a driver commits it even if it needs no samples."""
    return Activity("stopped", elapsed=stored.activity.elapsed, notices=notices)


def _set_aside(stored: RunState, but: RunState | None = None) -> tuple[RunState, ...]:
    """Return the store's runs, newest first, the oldest with only their answers."""
    runs = [replace(stored, earlier=()), *(run for run in stored.earlier if run is not but)]
    answers = [
        replace(run, decision=Decision(), ledgers={}, history=())
        for run in runs[_WITH_SAMPLES:]
        if run.activity.status == "finished"
    ]
    return (*runs[:_WITH_SAMPLES], *answers)
