"""Carrying out a fixed plan."""

from dataclasses import replace

import numpy as np

from nested_dask._calibration.decision import Decision
from nested_dask._calibration.error.level_statistics import Totals
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.plan import Plan
from nested_dask._calibration.planning.orders import (
    adds_work,
    cost_so_far,
    next_decision,
    whole_order,
)
from nested_dask._calibration.planning.refitting import better_frames
from nested_dask._calibration.state import CalibrationState
from nested_dask._model.problem import Problem
from nested_dask._statistics.estimators import Estimator

REHEARSAL_SHARE = 1 / 32  # Of the plan's samples, drawn first where a grid must be placed.
LEAST_REHEARSAL = 64


def follow_plan(
    problem: Problem, goal: Goal, decision: Decision, totals: Totals, notes: CalibrationState
) -> Decision:
    plan = goal.method
    assert isinstance(plan, Plan)
    rehearses = any(quantity._needs_pilot for quantity in problem.quantities.values())
    if not notes.designs:
        alpha = plan.alpha if plan.weights == "ml2r" else None
        design = Estimator(0, len(plan.samples) - 1, 1, alpha, plan.root)
        notes = replace(notes, designs={"plan": design}, planned=list(map(float, plan.samples)))
    elif adds_work(decision.orders, totals):
        return next_decision(decision, totals, notes, decision.orders)
    elif rehearses and notes.epoch == 1:
        appraisal = notes.appraise("plan", problem, goal, totals)
        assert appraisal is not None
        aim = np.sqrt(appraisal.variance * REHEARSAL_SHARE)
        notes = notes.with_frames(better_frames(appraisal, aim) or notes.frames)
    else:
        return next_decision(decision, totals, notes, decision.orders, "plan_complete")

    samples = list(plan.samples)
    cost = cost_so_far(decision, totals) + _cost(plan, samples)
    if rehearses and notes.epoch == 1:
        samples = [max(int(count * REHEARSAL_SHARE), LEAST_REHEARSAL) for count in samples]
        cost += _cost(plan, samples)
    ladder = notes.ladder("plan", problem, goal)
    orders = [whole_order(ladder.stream(rung, limit=n)) for rung, n in enumerate(samples)]
    return next_decision(decision, totals, replace(notes, projected_cost=float(cost)), orders)


def _cost(plan: Plan, samples: list[int]) -> int:
    return sum(count * inner for count, inner in zip(samples, plan.inner_counts, strict=True))
