"""Carrying out a `Plan`: N_l scenarios at each level, as given, for a cost of sum N_l K_l."""

from dataclasses import replace

import numpy as np

from nested_dask._calibration.context import Context
from nested_dask._calibration.decision import Decision
from nested_dask._calibration.planning.orders import (
    adds_work,
    cost_so_far,
    next_decision,
    whole_order,
)
from nested_dask._calibration.planning.refitting import better_grids
from nested_dask._calibration.planning.sampler_choice import allowed_samplers
from nested_dask._sampling.plan import Plan
from nested_dask._statistics.estimators import Estimator

# Where a grid must be placed, this share of the plan is drawn first. Its error is then about six
# times the final one, which a grid can span.
PLACING_SHARE = 1 / 32
LEAST_FOR_PLACING = 64  # Scenarios of each level.


def follow_plan(context: Context, last: Decision) -> Decision:
    plan, state, totals = context.goal.method, context.state, context.totals
    assert isinstance(plan, Plan)
    is_placing = context.problem._needs_pilot and state.epoch == 1
    if state.in_use:
        if adds_work(last.orders, totals):
            return next_decision(last, totals, state, last.orders)
        if not is_placing:
            return next_decision(last, totals, state, last.orders, "plan_complete")
        estimate = context.estimate(state.in_use[0])
        assert estimate is not None
        aim = np.sqrt(estimate.variance * PLACING_SHARE)
        state, is_placing = state.with_grids(better_grids(estimate, aim) or state.grids), False

    alpha = plan.alpha if plan.weights == "ml2r" else None
    estimator = Estimator(0, len(plan.samples) - 1, 1, alpha, plan.root)
    sampler = allowed_samplers(context.goal)[0]
    state = state.started(sampler.name, sampler.start(context.setting, None, None), estimator)
    samples = list(plan.samples)
    cost = cost_so_far(last, totals) + _cost(plan, samples)
    if is_placing:
        samples = [max(int(count * PLACING_SHARE), LEAST_FOR_PLACING) for count in samples]
        cost += _cost(plan, samples)
    state = replace(state, planned=list(map(float, plan.samples)), projected_cost=float(cost))
    hierarchy = replace(context, state=state).hierarchy(state.in_use[0])
    orders = [whole_order(hierarchy.stream(level, limit=n)) for level, n in enumerate(samples)]
    return next_decision(last, totals, state, orders)


def _cost(plan: Plan, samples: list[int]) -> int:
    return sum(count * inner for count, inner in zip(samples, plan.inner_counts, strict=True))
