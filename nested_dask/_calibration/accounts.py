"""Between the goal and the cost that a user sees, and those that calibration works with.

    cost = draws of the store's earlier runs + models * draws of each model in this run

Calibration is spared that sum, and the targets that need no samples.
"""

from dataclasses import replace

from nested_dask._calibration.comparison import spelt_out, target_names
from nested_dask._calibration.decision import Decision
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.reporting.run_estimate import RunEstimate
from nested_dask._calibration.reuse.kept import remaining_goal, settled_names, with_kept
from nested_dask._model.problem import Problem


def working_goal(problem: Problem, goal: Goal, decision: Decision) -> Goal:
    """Return what this run's own samples must achieve, and may cost."""
    goal = remaining_goal(spelt_out(goal, problem._roles), problem.quantities, decision.kept)
    before, models = decision.cost_before, len(problem.model._members)
    if goal.max_cost is None or (before, models) == (0, 1):
        return goal
    return replace(goal, max_cost=max((goal.max_cost - before) // models, 1))


def check_goal(problem: Problem, goal: Goal) -> None:
    """Raise unless the goal can end a run of this problem."""
    goal.check(target_names(problem._roles), len(problem.model._members))


def needs_no_samples(problem: Problem, goal: Goal, decision: Decision) -> bool:
    """Say whether kept answers meet the whole goal."""
    settled = settled_names(spelt_out(goal, problem._roles), decision.kept)
    return len(settled) == len(problem.quantities)


def as_reported(
    problem: Problem, goal: Goal, decision: Decision, answer: RunEstimate
) -> RunEstimate:
    """Return calibration's answer as the user sees it."""
    before, models = decision.cost_before, len(problem.model._members)
    projected = answer.projected_cost and before + models * answer.projected_cost
    answer = replace(answer, cost=before + models * answer.cost, projected_cost=projected)
    if models > 1:
        quantities = {
            name: replace(
                own,
                levels=[replace(level, cost=models * level.cost) for level in own.levels],
                **problem._roles[name]._asdict(),
            )
            for name, own in answer.quantities.items()
        }
        description = f"{answer.description}; {models} models on common random numbers"
        answer = replace(answer, quantities=quantities, description=description)
    if not decision.kept:
        return answer
    return with_kept(answer, spelt_out(goal, problem._roles), decision.kept)
