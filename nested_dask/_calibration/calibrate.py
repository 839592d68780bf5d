"""Calibration's two entry points, and the survey that opens a run."""

import math
from dataclasses import replace

from nested_dask._calibration.decision import Decision
from nested_dask._calibration.error.estimate import parts_of
from nested_dask._calibration.error.level_statistics import Totals
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.plan import Plan
from nested_dask._calibration.planning.fixed_plan import follow_plan
from nested_dask._calibration.planning.orders import (
    adds_work,
    cost_so_far,
    next_decision,
    whole_order,
)
from nested_dask._calibration.planning.refitting import windows_of
from nested_dask._calibration.planning.rounds import Round
from nested_dask._calibration.reporting.answer import assess
from nested_dask._calibration.state import CalibrationState, first_frames
from nested_dask._errors import InputError
from nested_dask._model.base import Growth
from nested_dask._model.problem import Problem
from nested_dask._sampling import pilot as survey

__all__ = ["assess", "decide"]

_LEAST_BUDGET = 1000
_SURVEY_SHARE = 0.2  # Of a budget, at most.


def decide(problem: Problem, goal: Goal, decision: Decision, totals: Totals) -> Decision:
    """Return what to sample next, or why to stop, from whole prefixes of the streams."""
    totals = {o.stream.key: totals[o.stream.key] for o in decision.orders if o.stream.key in totals}
    notes = (
        CalibrationState.from_json(decision.memory)
        if decision.memory
        else _first_notes(problem, goal)
    )
    _check_method(problem, goal, notes)
    is_plan = isinstance(goal.method, Plan)
    if notes.epoch == 0:
        if not is_plan or any(quantity._needs_pilot for quantity in problem.quantities.values()):
            if adds_work(decision.orders, totals):
                return next_decision(decision, totals, notes, decision.orders)
            notes, inner_count = _read_survey(problem, goal, decision, totals, notes)
            if inner_count is not None:
                values, scenarios = notes.survey.centre.size, _survey_size(goal)
                stream = survey.survey_stream(notes.growth, values, inner_count, scenarios)
                return next_decision(decision, totals, notes, [whole_order(stream)])
        notes = notes.with_frames(first_frames(problem, goal, notes.survey))
    if is_plan:
        return follow_plan(problem, goal, decision, totals, notes)
    return Round(problem, goal, decision, totals, notes).decide()


def _first_notes(problem: Problem, goal: Goal) -> CalibrationState:
    growth = problem.model._growth
    if goal.max_cost is not None and not isinstance(goal.method, Plan):
        if goal.max_cost < _LEAST_BUDGET:
            raise InputError(
                f"max_cost must be at least {_LEAST_BUDGET} inner draws, to leave room for a "
                "pilot; use a Plan for fewer"
            )
        first = min(growth.first, max(int(goal.max_cost) // 256, 1))
        growth = Growth(first, growth.largest, growth.per_size)
    glimpse = survey.glimpse(problem)
    return CalibrationState(glimpse, growth, first_frames(problem, goal, glimpse))


def _check_method(problem: Problem, goal: Goal, notes: CalibrationState) -> None:
    if goal.method == "adaptive" and windows_of(parts_of(problem, notes.frames)) is None:
        raise InputError(
            'method="adaptive" needs thresholds to adapt to, so it suits only Exceedance, Cdf, '
            'Quantile and ExpectedShortfall; use method="auto"'
        )


def _survey_size(goal: Goal) -> int:
    if goal.max_cost is None or isinstance(goal.method, Plan):
        return survey.SCENARIOS
    return min(survey.SCENARIOS, int(_SURVEY_SHARE * goal.max_cost / survey.FIRST_INNER_COUNT))


def _read_survey(
    problem: Problem, goal: Goal, decision: Decision, totals: Totals, notes: CalibrationState
) -> tuple[CalibrationState, int | None]:
    """Take in the last survey, and return the inner count of the next if one is needed."""
    if not decision.orders:
        return notes, survey.FIRST_INNER_COUNT
    stream = decision.orders[0].stream
    found = survey.read_survey(
        problem, totals[stream.key], stream.inner_count, notes.survey.centre.shape
    )
    notes = replace(notes, survey=found)
    if isinstance(goal.method, Plan):  # It needs only the rough place of X.
        return notes, None
    left = _SURVEY_SHARE * (goal.max_cost or math.inf) - cost_so_far(decision, totals)
    return notes, survey.next_inner_count(found, stream.inner_count, _survey_size(goal), left)
