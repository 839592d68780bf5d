"""The levels of a finished plan, for one entry of one quantity at a time."""

import math
from dataclasses import dataclass, replace

import numpy as np

from nested_dask._calibration.decision import Decision
from nested_dask._calibration.error.estimate import Part
from nested_dask._calibration.error.level_statistics import Totals
from nested_dask._calibration.goal import Goal
from nested_dask._calibration.plan import Plan
from nested_dask._calibration.state import CalibrationState
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import View
from nested_dask._statistics.moments import Moments
from nested_dask._types import Floats

ENOUGH_HITS = 10
_ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class StudyLevel:
    """One level of a study, from ``samples`` scenarios of ``inner_count`` inner draws each.

    Attributes
    ----------
    mean, std_error, variance, kurtosis
        Of the level's sample: the value on the first level, and on the others its difference
        from the value at half the inner count. ``std_error`` is that of the mean.
    value, value_variance
        The mean and variance of the value itself at this inner count.
    check
        How far the level's coarse term lies from the value of the level before, in standard
        errors. It is NaN where there is no such level, or where too few scenarios vary.
    """

    inner_count: int
    samples: int
    cost: int
    mean: float
    std_error: float
    variance: float
    kurtosis: float
    value: float
    value_variance: float
    check: float


def hits(level: StudyLevel) -> float:
    """Return how many scenarios the variance rests on: for a rare event, the times it was seen."""
    return level.samples / level.kurtosis if level.variance else 0.0


@dataclass(frozen=True)
class Sampled:
    """A finished plan: each level's moments, and the view that turns columns into entries."""

    plan: Plan
    totals: list[Moments]
    view: View
    entries: dict[str, range]
    labels: list[str]
    frames: object

    @staticmethod
    def of(problem: Problem, plan: Plan, decision: Decision, totals: Totals) -> "Sampled":
        notes = CalibrationState.from_json(decision.memory)
        appraisal = notes.appraise("plan", problem, Goal(plan), totals)
        assert appraisal is not None
        return Sampled(
            plan=plan,
            totals=[totals[order.stream.key] for order in decision.orders],
            view=_with_probabilities(appraisal.view),
            entries={p.name: range(p.entries.start, p.entries.stop) for p in appraisal.parts},
            labels=[label for part in appraisal.parts for label in _labels(part)],
            frames=notes.frames,
        )

    def seen_as(self, other: "Sampled") -> "Sampled":
        """Take another run's choice of bandwidth, cell or decision, if it has the same columns."""
        return replace(self, view=other.view) if self.frames == other.frames else self

    def is_placed(self, entry: int) -> bool:
        """Return False for a quantile that too few scenarios lie beyond."""
        return bool(np.isnan(self.view.interim[entry]))

    def noisiest(self, name: str) -> int:
        """Return the entry of a quantity whose value varies most, which an rmse is hardest for."""
        own = self.entries[name]
        scales = self.view.weights[own].sum(axis=1) ** 2
        return own[int(np.argmax(self.totals[0].variance[self.view.columns[own, 0], 0] * scales))]

    def levels(self, entry: int) -> list[StudyLevel]:
        columns, weights = self.view.columns[entry], self.view.weights[entry]
        terms = [
            _Terms(
                total.count,
                weights @ total.mean[columns],
                total.covariance[columns[0]] * weights.sum() ** 2,
                total.kurtosis[columns[0]],
            )
            for total in self.totals
        ]
        offset = float(self.view.offset[entry])
        return [
            _level(count, own, before, offset)
            for count, own, before in zip(
                self.plan.inner_counts, terms, [None, *terms[:-1]], strict=True
            )
        ]


@dataclass(frozen=True)
class _Terms:
    """The moments of a level's value and, after the first level, of its difference."""

    count: int
    mean: Floats
    covariance: Floats
    kurtosis: Floats

    @property
    def rounding(self) -> float:
        return _ROUNDING * math.hypot(self.mean[0], math.sqrt(self.covariance[0, 0]))


def _labels(part: Part) -> list[str]:
    labels = part.quantity._labels(part.frame)[0]
    return [f"{part.name}: {label}" if part.name else label for label in labels]


def _with_probabilities(view: View) -> View:
    """Let a quantile that is not yet placed stand for the probability near it."""
    placed = np.isnan(view.interim)
    weights = np.where(placed[:, None], view.weights, np.abs(view.weights))
    return replace(view, weights=weights, offset=np.where(placed, view.offset, 0.0))


def _level(inner_count: int, terms: _Terms, before: _Terms | None, offset: float) -> StudyLevel:
    mean, variance = float(terms.mean[-1]), float(terms.covariance[-1, -1])
    # A linear f has antithetic differences of zero, but for rounding.
    if before is not None and math.hypot(mean, math.sqrt(variance)) <= terms.rounding:
        mean = variance = 0.0
    return StudyLevel(
        inner_count=inner_count,
        samples=terms.count,
        cost=terms.count * inner_count,
        mean=mean + offset if before is None else mean,
        std_error=math.sqrt(variance / terms.count),
        variance=variance,
        kurtosis=float(np.fmax(terms.kurtosis[-1], 1.0)) if variance else math.nan,
        value=float(terms.mean[0]) + offset,
        value_variance=float(terms.covariance[0, 0]),
        check=math.nan if before is None else _telescoping_score(terms, before),
    )


def _telescoping_score(terms: _Terms, before: _Terms) -> float:
    if not all(t.count >= ENOUGH_HITS * t.kurtosis[0] for t in (terms, before)):
        return math.nan
    coarse = np.array([1.0, -1.0])
    variance = coarse @ terms.covariance @ coarse / terms.count
    variance += before.covariance[0, 0] / before.count
    error = math.hypot(math.sqrt(max(variance, 0.0)), terms.rounding)
    return float(coarse @ terms.mean - before.mean[0]) / error
