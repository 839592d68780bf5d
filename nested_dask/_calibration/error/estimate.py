"""The answer that one ladder's samples give: the best design, and each entry with its error."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from nested_dask._calibration.error.atoms import Atoms, find_atoms
from nested_dask._calibration.error.bias import Bias, infer_bias
from nested_dask._calibration.error.level_statistics import LevelStatistics
from nested_dask._calibration.goal import Goal
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import Estimates, Quantity, View
from nested_dask._sampling.hierarchy import AdaptiveLadder, Frames, LevelHierarchy
from nested_dask._statistics.estimators import Estimator, Estimators
from nested_dask._types import Flags, Floats, Json

# A run is done when variance + bias^2 <= MARGIN * target^2. The margin covers the luck of stopping
# on an estimated error.
MARGIN = 0.9
_SIGNIFICANT = 3.0  # Errors by which a value must differ from zero for a relative target to apply.
_NO_ESTIMATES = Estimates(np.empty(0), np.empty(0), 1.0)


@dataclass(frozen=True)
class Part:
    """One quantity's share of the columns and of the entries."""

    name: str
    quantity: Quantity
    frame: Json
    columns: slice
    entries: slice


def parts_of(problem: Problem, frames: Frames) -> list[Part]:
    parts, column, entry = [], 0, 0
    for name, frame in frames:
        quantity = problem.quantities[name]
        columns = slice(column, column + frame["columns"])
        entries = slice(entry, entry + len(quantity._labels(frame)[0]))
        parts.append(Part(name, quantity, frame, columns, entries))
        column, entry = columns.stop, entries.stop
    return parts


@dataclass(frozen=True)
class ErrorEstimate:
    """Entries as ``design`` estimates them. Arrays have an item for each entry."""

    goal: Goal
    parts: list[Part]
    columns: LevelStatistics
    design: Estimator
    view: View
    evidence: LevelStatistics
    posterior: Bias

    @staticmethod
    def of(
        goal: Goal, parts: list[Part], columns: LevelStatistics, design: Estimator
    ) -> "ErrorEstimate":
        estimates = _NO_ESTIMATES
        if any(part.quantity._view_moves for part in parts):
            estimates = _column_estimates(columns, design)
        views = []
        for part in parts:
            view = part.quantity._view(part.frame, _share(estimates, part))
            strayed = _stray_bias(part, estimates, columns.ladder, design)
            residual = np.hypot(view.residual, strayed)
            views.append(
                replace(view, columns=view.columns + part.columns.start, residual=residual)
            )
        return ErrorEstimate.through(goal, parts, columns, design, _joined(views))

    @staticmethod
    def through(
        goal: Goal, parts: list[Part], columns: LevelStatistics, design: Estimator, view: View
    ) -> "ErrorEstimate":
        evidence = columns.viewed(view)
        return ErrorEstimate(goal, parts, columns, design, view, evidence, infer_bias(evidence))

    def with_best(self, designs: Estimators) -> "ErrorEstimate":
        """Return the appraisal by the design that is nearest to its targets."""
        variance = self.evidence.estimates(designs)[1]
        bias_squared = sum(self.posterior.of(designs.node_weights)) + self.fixed_bias**2
        scores = _scores(variance, bias_squared, self.working_target).max(axis=1)
        # One level is the plainest answer, where it will do and is nearly as good.
        plain = ~designs.weights.any(axis=1) & (scores <= 1)
        best = designs.items[int(np.argmin(np.where(plain, scores / 1.2, scores)))]
        if best == self.design or not np.isfinite(scores.min()):
            return self
        if any(part.quantity._view_moves for part in self.parts):
            return ErrorEstimate.of(self.goal, self.parts, self.columns, best)
        return replace(self, design=best)

    def estimates_for(self, part: Part) -> Estimates:
        return _share(_column_estimates(self.columns, self.design), part)

    @property
    def stray_bias(self) -> Floats:
        """The part of the residual that comes of misplaced windows."""
        estimates, ladder = _column_estimates(self.columns, self.design), self.columns.ladder
        biases = np.zeros(len(self.value))
        for part in self.parts:
            biases[part.entries] = _stray_bias(part, estimates, ladder, self.design)
        return biases

    @cached_property
    def alone(self) -> Estimators:
        return Estimators((self.design,), self.evidence.rungs)

    @cached_property
    def _sampled(self) -> tuple[Floats, Floats]:
        means, variances = self.evidence.estimates(self.alone)
        return means[0], variances[0]

    @property
    def value(self) -> Floats:
        return self._sampled[0] + self.view.offset

    @property
    def variance(self) -> Floats:
        return self._sampled[1]

    @cached_property
    def atoms(self) -> Atoms:
        return find_atoms(self.evidence)

    @property
    def undecided(self) -> Floats:
        """The bias that an atom may leave, or 0 where there is no sign of one."""
        return np.where(self.is_found, self.atoms.bias, 0.0)

    @cached_property
    def fixed_bias(self) -> Floats:
        """The bias that is the same for every design."""
        return np.hypot(self.view.residual, self.undecided)

    @cached_property
    def bias(self) -> Floats:
        known, unknown = self.posterior.of(self.alone.node_weights)
        bias: Floats = np.hypot(np.sqrt(known[0] + unknown[0]), self.fixed_bias)
        return bias

    @cached_property
    def error(self) -> Floats:
        return np.hypot(np.sqrt(self.variance), self.bias)

    @property
    def is_found(self) -> Flags:
        return np.isnan(self.view.interim)

    @cached_property
    def _asked(self) -> tuple[Floats, Floats]:
        asked = np.full((2, len(self.value)), np.nan)
        for part in self.parts:
            asked[:, part.entries] = np.array(self.goal.targets(part.name), dtype=float)[:, None]
        return asked[0], asked[1]

    @cached_property
    def target(self) -> Floats:
        """The error asked for, or NaN where none was."""
        absolute, relative = self._asked
        return np.fmax(absolute, relative * np.abs(self.value))

    @cached_property
    def may_be_zero(self) -> Flags:
        """Where the only target is relative, and the value cannot be told from zero."""
        absolute, relative = self._asked
        faint = np.abs(self.value) <= _SIGNIFICANT * self.error
        return faint & np.isnan(absolute) & ~np.isnan(relative) & self.is_found

    @cached_property
    def spread(self) -> Floats:
        """The standard deviation of one sample."""
        spread: Floats = np.sqrt(self.evidence.values.safe_variance[self.design.base])
        return spread

    @cached_property
    def working_target(self) -> Floats:
        """The error to work toward: always positive, and infinite where any will do."""
        if not self.goal.has_target:
            # With only a budget, every entry is brought to the same fraction of its own spread.
            target = self.spread.copy()
            for part in self.parts:
                if part.quantity._is_bounded:
                    target[part.entries] = target[part.entries].max()
            target *= 1e-12
            interim = self.view.interim * 1e-12 / np.sqrt(max(self.evidence.counts.sum(), 1.0))
        else:
            target = np.where(self.may_be_zero, self.error / 8, self.target)
            target = np.where(np.isnan(target), np.inf, np.maximum(target, 1e-20 * self.spread))
            interim = self.view.interim
        target = np.where(self.is_found, target, interim)
        return np.where(target > 0, target, np.inf)

    @cached_property
    def scores(self) -> Floats:
        """At most 1 where the working target is met."""
        return _scores(self.variance, self.bias**2, self.working_target)

    @property
    def is_converged(self) -> bool:
        unsure = self.may_be_zero.any() or not self.is_found.all()
        return self.goal.has_target and not unsure and bool(self.scores.max() <= 1)


def _scores(variance: Floats, bias_squared: Floats, target: Floats) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        scores = (variance + bias_squared) / target / target / MARGIN
    return np.where(np.isinf(variance), np.inf, scores)


def _column_estimates(columns: LevelStatistics, design: Estimator) -> Estimates:
    value, variance = columns.estimates(Estimators((design,), columns.rungs))
    grain = 1 / max(columns.values.count[design.base], 1.0)
    return Estimates(value[0], np.sqrt(variance[0]), grain)


def _share(estimates: Estimates, part: Part) -> Estimates:
    columns = part.columns
    return replace(estimates, value=estimates.value[columns], noise=estimates.noise[columns])


def _stray_bias(
    part: Part, estimates: Estimates, ladder: LevelHierarchy, design: Estimator
) -> Floats | float:
    if not isinstance(ladder, AdaptiveLadder):
        return 0.0
    windows, score = list(ladder.windows), ladder.score(design.top)
    return part.quantity._stray_bias(part.frame, _share(estimates, part), windows, score)


def _joined(views: list[View]) -> View:
    if len(views) == 1:
        return views[0]
    width = max(view.columns.shape[1] for view in views)

    def widened(view: View) -> View:
        padding = ((0, 0), (0, width - view.columns.shape[1]))
        columns, weights = np.pad(view.columns, padding, "edge"), np.pad(view.weights, padding)
        return replace(view, columns=columns, weights=weights)

    views = [widened(view) for view in views]
    return View(*(np.concatenate([getattr(v, f.name) for v in views]) for f in fields(View)))
