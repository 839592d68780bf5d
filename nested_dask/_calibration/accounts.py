"""Between the goal and the cost that a user sees, and those that calibration works with.

    cost = draws of the store's earlier runs + models * draws of each model in this run

Calibration is spared that sum, and the targets that need no samples.
"""

from dataclasses import replace

from nested_dask._calibration.decision import Decision
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.reporting.run_estimate import RunEstimate
from nested_dask._calibration.reuse.kept import remaining_goal, settled_names, with_kept
from nested_dask._model.problem import Problem


def working_goal(problem: Problem, goal: Goal, decision: Decision) -> Goal:
    """Return what this run's own samples must achieve, and may cost."""
    goal = remaining_goal(goal, problem.quantities, decision.kept)
    if goal.max_cost is None or not decision.cost_before:
        return goal
    return replace(goal, max_cost=max(goal.max_cost - decision.cost_before, 1))


def needs_no_samples(problem: Problem, goal: Goal, decision: Decision) -> bool:
    """Say whether kept answers meet the whole goal."""
    return len(settled_names(goal, decision.kept)) == len(problem.quantities)


def as_reported(answer: RunEstimate, goal: Goal, decision: Decision) -> RunEstimate:
    """Return calibration's answer as the user sees it."""
    before = decision.cost_before
    projected = answer.projected_cost and before + answer.projected_cost
    answer = replace(answer, cost=before + answer.cost, projected_cost=projected)
    return with_kept(answer, goal, decision.kept) if decision.kept else answer
