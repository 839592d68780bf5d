"""Several runs of one problem, one after another on one cluster."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from nested_dask._calibration.goal import Goal
from nested_dask._execution.driver.job import Job, checked, first_state
from nested_dask._execution.driver.loop import Driver
from nested_dask._execution.runners.placement import Placement
from nested_dask._model.checks.fingerprint import fingerprint
from nested_dask._model.problem import Problem
from nested_dask._storage.state import RunState


@contextmanager
def series(
    problem: Problem, placement: Placement, watch: Callable[[RunState], None] = lambda state: None
) -> Iterator[Callable[[Goal, int | None], RunState]]:
    """Yield ``run(goal, seed)``, which returns a run's last state, ledgers included."""
    problem = checked(problem)
    known = {} if placement.is_in_process else fingerprint(problem)
    with closing(placement.open(problem, known)) as runner:

        def run(goal: Goal, seed: int | None) -> RunState:
            goal.check(list(problem.quantities))
            state = first_state(Job(problem, goal, seed, placement=Placement(workers=0)))
            return Driver(problem, state, runner).drive(watch)

        yield run
