"""What follows from calibration's state: each sampler's levels, and the estimate that they give."""

from dataclasses import dataclass

from nested_dask._calibration.error.estimate import ErrorEstimate, slices_of
from nested_dask._calibration.error.level_statistics import LevelStatistics, Totals
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.state import CalibrationState, InUse
from nested_dask._model.problem import Problem
from nested_dask._sampling.hierarchy import LevelHierarchy
from nested_dask._sampling.plan import Plan
from nested_dask._sampling.sampler import Request, Setting
from nested_dask._sampling.samplers import sampler_named
from nested_dask._statistics.estimators import Estimator


def request_of(goal: Goal) -> Request:
    return Request(goal.method, goal.sampling, goal.importance)


@dataclass
class Context:
    """A run at one moment. ``totals`` are whole prefixes of its streams."""

    problem: Problem
    goal: Goal
    state: CalibrationState
    totals: Totals

    @property
    def setting(self) -> Setting:
        state = self.state
        return Setting(
            problem=self.problem,
            request=request_of(self.goal),
            targets={name: self.goal.targets(name) for name in self.problem.quantities},
            coordinates=state.coordinates,
            memories=state.memories,
            pilot=state.pilot,
            growth=state.growth,
            grids=state.grids,
        )

    def hierarchy(self, own: InUse) -> LevelHierarchy:
        sampler, memory = sampler_named(own.sampler), self.state.memories.get(own.sampler)
        return sampler.hierarchy(self.setting, memory, (own.epoch, sampler.number))

    def estimate(self, own: InUse, choose: bool = True) -> ErrorEstimate | None:
        """Return a sampler's estimate by its best estimator, or by its last. None if unsampled."""
        columns = LevelStatistics.of_columns(self.hierarchy(own), self.totals)
        if columns is None:
            return None
        estimator, is_plan = own.estimator, isinstance(self.goal.method, Plan)
        if estimator is None or estimator.top >= columns.levels:
            if is_plan:
                return None
            estimator, choose = Estimator(columns.finest - 1, columns.finest), True
        parts = slices_of(self.problem, self.state.grids)
        estimate = ErrorEstimate.of(self.goal, parts, columns, estimator)
        return estimate.with_best() if choose and not is_plan else estimate
