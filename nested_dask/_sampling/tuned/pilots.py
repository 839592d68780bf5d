"""The pilots that tune a sampler. Each keeps its scenarios as rows, which no estimate uses."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.base import Fault
from nested_dask._model.faults import faults_at
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.composite.views import Views
from nested_dask._sampling.stream import Rule, Stream
from nested_dask._sampling.tuned.points import Points, Shift, reflection_to
from nested_dask._sampling.tuned.rule import ChosenDraws, squared_gaps
from nested_dask._statistics.moments import Rows
from nested_dask._types import Floats

# The search draws scenarios at these multiples of their usual spread, in turn. Twice brings a tail
# of 1e-4 within 3% of them, and three times one of 1e-9 within 2%, in any number of dimensions.
SEARCH_SCALES = (1.0, 2.0, 2.0, 3.0)
FARTHEST = 7.5  # Of any one normal in the search. Models need not work where no run would go.
NOISE_GROUPS = 8


@dataclass(frozen=True)
class _PilotRule(Rule):
    points: Points

    def where(self, stream: Stream) -> str:
        return f"the pilot that tunes the sampling (K = {stream.inner_count} inner draws)"

    def draw(self, problem: Problem, stream: Stream, seed: int, block: int) -> Rows:
        numbers = np.arange(stream.scenarios_before(block), stream.scenarios_before(block + 1))
        with faults_at(f"{stream.name}, block {block}"):
            draws = ChosenDraws(problem, self.points, stream, seed, block)
            table = self.rows(draws, problem._views, numbers, stream.inner_count)
        return Rows(
            len(numbers), len(numbers) * stream.inner_count + draws.model.check_draws, table
        )

    @abstractmethod
    def rows(
        self, draws: ChosenDraws, views: Views, numbers: NDArray[Any], inner_count: int
    ) -> Floats:
        """Return the rows of the scenarios with these ``numbers``."""


@dataclass(frozen=True)
class SlopeRule(_PilotRule, kind="inner slope"):
    """Rows of z and F(z) - F(-z). The scenario's mean cancels, and so does all that is even."""

    def rows(
        self, draws: ChosenDraws, views: Views, numbers: NDArray[Any], inner_count: int
    ) -> Floats:
        pairs, dimensions = inner_count // 2, self.points.coordinates.inner
        z = draws.rng.standard_normal((len(numbers), pairs, dimensions))
        values = draws.model.values_at(draws.scenarios(len(z)), np.concatenate([z, -z], axis=1))
        values = views.watched(values)
        odd = (values[:, :pairs] - values[:, pairs:]).reshape(len(z) * pairs, -1)
        return np.hstack([z.reshape(len(odd), -1), odd])


@dataclass(frozen=True)
class NoiseRule(_PilotRule, kind="inner noise"):
    """For each scenario, the variance of an inner mean over Var X, from two independent ones.

    A row has it at the `NOISE_GROUPS` sub-blocks and at the whole: for Sobol' points as they are,
    turned to ``direction``, and for independent draws.
    """

    direction: list[float]
    spread: Floats

    def rows(
        self, draws: ChosenDraws, views: Views, numbers: NDArray[Any], inner_count: int
    ) -> Floats:
        scenarios, model = draws.scenarios(len(numbers)), draws.model
        twice, size = scenarios.repeat(2, axis=0), self.net_size(inner_count) // NOISE_GROUPS
        plain = turned = model.net_means(twice, NOISE_GROUPS, size, None)
        if self.direction:
            reflection = reflection_to(np.array(self.direction))
            turned = model.net_means(twice, NOISE_GROUPS, size, reflection)
        random = model.means(scenarios, NOISE_GROUPS, size)
        plain, turned, random = map(views.watched, (plain, turned, random))
        scatter = squared_gaps(random, random.mean(axis=0), self.spread).sum(axis=0)
        scatter /= NOISE_GROUPS - 1
        columns = [*self._variances(plain), *self._variances(turned)]
        return np.column_stack([*columns, scatter, scatter / NOISE_GROUPS])

    @property
    def nets(self) -> int:
        """A scenario's inner draws, in nets."""
        return 5 if self.direction else 3

    def net_size(self, inner_count: int) -> int:
        return inner_count // self.nets

    def _variances(self, means: Floats) -> tuple[Floats, Floats]:
        gaps = means[:, ::2] - means[:, 1::2]
        whole = gaps.mean(axis=0, keepdims=True)
        parts, whole = (squared_gaps(a, np.zeros(()), self.spread) / 2 for a in (gaps, whole))
        return parts.mean(axis=0), whole[0]


@dataclass(frozen=True)
class ScenarioRule(_PilotRule, kind="scenario search"):
    """Rows of g and an inner mean. The scenarios take each of ``components`` in turn.

    Where the model fails, the block's means are NaN. That may lie far beyond where a run without
    shifts would ever go, so it must not end the run.
    """

    components: list[Shift]
    values: int

    def rows(
        self, draws: ChosenDraws, views: Views, numbers: NDArray[Any], inner_count: int
    ) -> Floats:
        turn = numbers % len(self.components)
        u = draws.rng.standard_normal((len(numbers), self.points.coordinates.outer))
        scales = np.array([own.scale for own in self.components])[turn, None]
        means = np.array([own.mean for own in self.components])[turn]
        normals = means + np.clip(scales * u, -FARTHEST, FARTHEST)
        try:
            with np.errstate(all="ignore"):
                x = draws.means(draws.model.scenarios_at(normals), 1, inner_count)[0]
        except Fault:
            x = np.full((len(numbers), self.values), np.nan)
        return np.hstack([normals, x.reshape(len(numbers), -1)])
