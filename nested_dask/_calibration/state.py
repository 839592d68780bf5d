"""What calibration remembers between rounds, and the ladders and appraisals that follow from it."""

from dataclasses import dataclass, field, replace

from nested_dask._calibration.error.estimate import ErrorEstimate, parts_of
from nested_dask._calibration.error.level_statistics import LevelStatistics, Totals
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.plan import Plan
from nested_dask._model.base import Fault, Growth
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import Windows
from nested_dask._records import rebuilt
from nested_dask._sampling.blocks import model_error
from nested_dask._sampling.hierarchy import (
    Frames,
    LevelHierarchy,
    adaptive_ladder,
    plan_ladder,
    uniform_ladder,
)
from nested_dask._sampling.pilot import Pilot
from nested_dask._statistics.estimators import Estimator, Estimators, candidates
from nested_dask._types import Json


@dataclass(frozen=True)
class CalibrationState:
    """The ``memory`` of a ``Decision``.

    Attributes
    ----------
    epoch
        0 during the survey; then one more each time that the uniform ladder starts afresh.
    designs
        The ladders in use (``"uniform"``, ``"adaptive"`` or ``"plan"``), the leader first, each
        with the design that was best at the last decision.
    windows, adaptive_epoch
        Where the adaptive ladder spends its draws, and a count of the times that it has started.
    compared
        Whether ``auto`` has made its choice between ladders.
    planned, projected_cost
        The leader's scenarios by rung, and the whole run's inner draws, expected at the end.
    earlier
        The ``RunEstimate`` before a fresh start, which stands until the new samples match it.
    """

    survey: Pilot
    growth: Growth
    frames: Frames
    epoch: int = 0
    designs: dict[str, Estimator | None] = field(default_factory=dict)
    windows: Windows = field(default_factory=list)
    adaptive_epoch: int = 0
    compared: bool = False
    planned: list[float] = field(default_factory=list)
    projected_cost: float | None = None
    earlier: Json | None = None

    def to_json(self) -> Json:
        designs = [
            [kind, design and [design.base, design.top, design.step, design.alpha, design.root]]
            for kind, design in self.designs.items()
        ]
        return vars(self) | {
            "survey": self.survey.to_json(),
            "growth": dict(vars(self.growth)),
            "frames": [list(pair) for pair in self.frames],
            "windows": [list(window) for window in self.windows],
            "designs": designs,
        }

    @staticmethod
    def from_json(fields: Json) -> "CalibrationState":
        decoded: Json = {
            "survey": Pilot.from_json(fields["survey"]),
            "designs": {kind: design and Estimator(*design) for kind, design in fields["designs"]},
        }
        return rebuilt(CalibrationState, fields | decoded)

    def ladder(self, kind: str, problem: Problem, goal: Goal) -> LevelHierarchy:
        if isinstance(goal.method, Plan):
            return plan_ladder(goal.method, self.frames, self.epoch, self.growth)
        if kind == "adaptive":
            epoch = self.adaptive_epoch
            return adaptive_ladder(self.survey, self.frames, epoch, self.growth, self.windows)
        return uniform_ladder(problem, self.survey, self.frames, self.epoch, self.growth)

    def appraise(
        self, kind: str, problem: Problem, goal: Goal, totals: Totals, choose: bool = True
    ) -> ErrorEstimate | None:
        """Appraise one ladder by its best design, or by the remembered one. None if unsampled."""
        ladder = self.ladder(kind, problem, goal)
        columns = LevelStatistics.of_columns(ladder, totals)
        if columns is None:
            return None
        design = self.designs[kind]
        if design is None or design.top >= columns.rungs:
            if isinstance(goal.method, Plan):
                return None
            design, choose = Estimator(columns.finest - 1, columns.finest), True
        appraisal = ErrorEstimate.of(goal, parts_of(problem, self.frames), columns, design)
        if choose and not isinstance(goal.method, Plan):
            return appraisal.with_best(designs_for(appraisal))
        return appraisal

    def with_frames(self, frames: Frames) -> "CalibrationState":
        return replace(self.with_windows(self.windows), frames=frames, epoch=self.epoch + 1)

    def with_windows(self, windows: Windows) -> "CalibrationState":
        return replace(self, windows=windows, adaptive_epoch=self.adaptive_epoch + 1)


def designs_for(appraisal: ErrorEstimate) -> Estimators:
    evidence, goal = appraisal.evidence, appraisal.goal
    method = "adaptive" if evidence.ladder.coupling == "adaptive" else str(goal.method)
    return candidates(method, evidence.rungs)


def first_frames(problem: Problem, goal: Goal, survey: Pilot) -> Frames:
    try:
        return [
            (name, quantity._frame(survey.outline, goal.targets(name)[0]))
            for name, quantity in problem.quantities.items()
        ]
    except Fault as fault:
        raise model_error(fault, "the start of the run") from fault.__cause__
