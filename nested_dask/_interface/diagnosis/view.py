"""The one entry of a study that is shown."""

from dataclasses import dataclass, replace
from functools import cached_property

from nested_dask._calibration.diagnostics.findings import Findings
from nested_dask._calibration.diagnostics.forecast import (
    METHODS,
    Forecast,
    default_target,
    forecast,
)
from nested_dask._calibration.diagnostics.record import Study


@dataclass(frozen=True)
class StudyView:
    """``entry`` counts through all the study's quantities, and belongs to the one of ``name``."""

    study: Study
    name: str
    entry: int

    @property
    def is_placed(self) -> bool:
        return all(
            run.seen_as(self.study.main).is_placed(self.entry) for run in self.study.runs.values()
        )

    @property
    def label(self) -> str:
        label = self.study.main.labels[self.entry]
        placed = self.study.main.is_placed(self.entry)
        return label if placed else f"{label}, as P(X <= x) near the quantile"

    @cached_property
    def findings(self) -> Findings:
        return self.study.findings(self.entry)

    @cached_property
    def rmse(self) -> float:
        return self.study.targets[self.name] or default_target(self.findings)

    @cached_property
    def forecasts(self) -> dict[str, Forecast | None]:
        return self.forecasts_at(self.rmse)

    @property
    def default_cost(self) -> float | None:
        """The cost of a default run, if `rmse` was among its targets."""
        run = self.study.default_run
        return run.cost if run.rmse.get(self.name) == self.rmse else None

    def forecasts_at(self, rmse: float) -> dict[str, Forecast | None]:
        if not self.is_placed:
            return dict.fromkeys(METHODS)
        outer_cost = self.study.outer_cost
        found = {method: forecast(self.findings, method, rmse, outer_cost) for method in METHODS}
        return {
            method: own and replace(own, cost=self.study.models * own.cost)
            for method, own in found.items()
        }
