"""Whether to visit every row of a table, or to sample its rows as if they were any scenarios.

Either way a scenario needs about the same inner draws. So visiting is the cheaper once sampling
would take as many scenarios as there are rows, and as many draws as a first stage that gives each
row a few. Short of that, the target is also well above the steps in the law of X, which sampled
rows do not show. Rows that repeat, or that have much of the weight, make those steps larger, and so
count as a shorter table. Nor may a sample stand if it could have missed a few extreme rows.
"""

import numpy as np

from nested_dask._calibration.decision import Decision
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.state import CalibrationState
from nested_dask._errors import InputError
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.table.measure import pieces
from nested_dask._model.scenarios import Scenarios
from nested_dask._sampling.table.rule import FEW_REPLICATES

_FEW_ROWS = 4096  # Their first stage costs about as much as the shortest run that samples rows.
_STAGES = 2  # A run's draws over those of its first stage, where the target is loose.
# Scenarios for each distinct row. With a dozen rows in a tail, a step is then half the run's error.
_FINER_THAN_STEPS = 3
_WAIT = 1 / 32  # Of a first stage. A projection from fewer draws is too rough to choose by.
_SELDOM = 4  # Rows that a sample would hold this often are missed by one run in fifty.
_MOST_MEANS = 2**24  # Rows times columns of X. Each takes 80 bytes in every checkpoint.


def can_visit_rows(problem: Problem, goal: Goal, state: CalibrationState, cost: int) -> bool:
    """Say whether the request allows it. Raise if the request demands it in vain."""
    table = problem.model._table
    if table is None:
        obstacle = "needs a table of scenarios, as in nd.Model(nd.Scenarios(...), inner)"
    elif goal.method != "auto" or goal.importance is True:
        obstacle = "has no levels or shifts; leave out method and importance"
    elif len(table.table) * state.pilot.centre.size > _MOST_MEANS:
        obstacle = f"keeps at most {_MOST_MEANS:,} means: the table's rows times the columns of X"
    elif (goal.max_cost or np.inf) < (
        least := _first_stage(table) + max(cost, state.coordinates.probe_draws)
    ) * (1 if goal.sampling == "table" else _STAGES):
        obstacle = f"needs a max_cost of at least {least:,} for this table"
    else:
        return goal.sampling != "random" and not state.as_first_release
    if goal.sampling == "table":
        raise InputError(f'sampling="table" {obstacle}')
    return False


def starts_on_rows(problem: Problem, goal: Goal) -> bool:
    assert problem.model._table is not None
    return goal.sampling == "table" or len(problem.model._table.table) <= _FEW_ROWS


def should_turn_to_rows(problem: Problem, sampled: Decision, cost: int) -> bool:
    """Say whether a run that samples rows, and has come to this decision, should visit them."""
    table, state = problem.model._table, sampled.state
    assert table is not None
    assert state is not None
    streams = [order.stream for order in sampled.orders]
    counts = [order.stream.scenarios_before(order.blocks) for order in sampled.orders]
    ordered = sampled.spent + sum(
        n * own.inner_count for n, own in zip(counts, streams, strict=True)
    )
    if sampled.stop_reason not in (None, "converged", "max_depth"):
        return False
    if sampled.stop_reason is None and ordered < _WAIT * _first_stage(table):
        return False
    if sampled.stop_reason:
        draws, scenarios = float(cost), float(sum(counts))
    else:
        draws, scenarios = state.projected_cost or np.inf, sum(state.planned) or sum(counts)
    if scenarios >= len(table.table) and draws >= _STAGES * _first_stage(table):
        return True
    is_bounded = all(own._is_bounded for own in problem.quantities.values())
    if sampled.stop_reason and not is_bounded and _has_extreme_rows(table, scenarios):
        return True
    has_quantiles = any(own._has_quantiles for own in problem.quantities.values())
    if has_quantiles and scenarios >= _FINER_THAN_STEPS * table._fewest_values:
        return True
    return has_steps(problem) and scenarios >= _FINER_THAN_STEPS * table._distinct_rows


def has_steps(problem: Problem) -> bool:
    """Say whether a quantity depends on where single rows lie, as a quantile does."""
    return any(own._is_bounded or own._needs_pilot for own in problem.quantities.values())


def _has_extreme_rows(table: Scenarios, scenarios: float) -> bool:
    """Say whether most of a column's variance is in rows that so many scenarios may miss.

    Rows that are z standard deviations out have a probability of at most 1 / z^2.
    """
    p = table._row_weights / table._row_weights.sum()
    flat = table.table.reshape(len(p), -1)
    for columns in pieces(np.arange(flat.shape[1]), len(p)):
        y = flat[:, columns] - flat[p.argmax(), columns]
        y /= np.abs(y).max(axis=0).clip(1e-300)
        squares = (y - np.einsum("n,nc->c", p, y)) ** 2
        variances = np.einsum("n,nc->c", p, squares)
        squares *= squares > variances * scenarios / _SELDOM
        if (np.einsum("n,nc->c", p, squares) > variances / 2).any():
            return True
    return False


def _first_stage(table: Scenarios) -> int:
    return FEW_REPLICATES * len(table.table)
