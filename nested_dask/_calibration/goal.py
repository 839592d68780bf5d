"""What the user asks for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from nested_dask._checks import positive_number
from nested_dask._errors import InputError, unknown_name
from nested_dask._sampling.plan import METHODS, SAMPLINGS, Importance, Plan

Target = float | Mapping[str, float]


@dataclass(frozen=True)
class Goal:
    """The method, the error wanted and the budget. With both errors, the looser one counts.

    Calibration has no clock: the driver keeps ``max_time``.
    """

    method: str | Plan = "auto"
    rmse: Target | None = None
    relative_rmse: Target | None = None
    max_cost: float | None = None
    max_time: float | None = None
    sampling: str = "auto"
    importance: Importance = "auto"

    def __post_init__(self) -> None:
        if not isinstance(self.method, Plan) and self.method not in METHODS:
            raise unknown_name("method", self.method, METHODS)
        if not isinstance(self.sampling, str) or self.sampling not in SAMPLINGS:
            raise unknown_name("sampling", self.sampling, SAMPLINGS)
        if not isinstance(self.importance, bool) and str(self.importance) != "auto":
            raise InputError(f'importance must be "auto", True or False; got {self.importance!r}')
        examples = {"rmse": "1e-3", "relative_rmse": "0.01", "max_cost": "1e9", "max_time": "60"}
        for name, example in examples.items():
            value = getattr(self, name)
            if isinstance(value, Mapping) and name.endswith("rmse"):
                value = {
                    key: positive_number(f"{name}[{key!r}]", entry, example=example)
                    for key, entry in value.items()
                }
            elif value is not None:
                value = positive_number(name, value, example=example)
            object.__setattr__(self, name, value)

    def for_a_new_run(self) -> "Goal":
        """Settle what "auto" means, once: a named method or a plan is the paper's estimator."""
        goal = self
        if goal.sampling == "auto" and goal.method != "auto":
            goal = replace(goal, sampling="random")
        is_plain = goal.sampling == "random" or isinstance(goal.method, Plan)
        return replace(goal, importance=False) if is_plain and goal.importance == "auto" else goal

    def carrying_on(self, stored: "Goal") -> "Goal":
        """Let "auto" stand for what a run was begun with."""
        sampling = stored.sampling if self.sampling == "auto" else self.sampling
        importance = stored.importance if self.importance == "auto" else self.importance
        if self.sampling == "random" and importance == "auto":
            importance = False
        return replace(self, sampling=sampling, importance=importance)

    @property
    def has_target(self) -> bool:
        return self.rmse is not None or self.relative_rmse is not None

    def check(self, names: Sequence[str], models: int = 1) -> None:
        """Raise unless this goal can end a run for the quantities of these names."""
        if isinstance(self.method, Plan):
            cost = models * self.method._cost
            if self.max_cost is not None and cost > self.max_cost:
                raise InputError(f"the plan takes {cost} inner draws, which is over max_cost")
        elif not self.has_target and self.max_cost is None and self.max_time is None:
            raise InputError("say when to stop: give rmse, relative_rmse, max_cost or max_time")
        for label, target in (("rmse", self.rmse), ("relative_rmse", self.relative_rmse)):
            if not isinstance(target, Mapping):
                continue
            if list(names) == [""] or not target:
                raise InputError(f"{label} can be a dict only of names in a dict of quantities")
            for name in target:
                if name not in names:
                    raise unknown_name(f"quantity in {label}", name, names)

    def for_only(self, names: Sequence[str]) -> "Goal":
        """Return the goal with targets for these quantities alone."""
        absolute, relative = (
            {name: own for name in names if (own := self.targets(name)[kind]) is not None} or None
            for kind in (0, 1)
        )
        return replace(self, rmse=absolute, relative_rmse=relative)

    def targets(self, name: str) -> tuple[float | None, float | None]:
        """Return the absolute and the relative error wanted of one quantity."""
        absolute, relative = (
            target.get(name) if isinstance(target, Mapping) else target
            for target in (self.rmse, self.relative_rmse)
        )
        return absolute, relative
