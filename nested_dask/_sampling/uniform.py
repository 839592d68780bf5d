"""The paper's sampler: independent scenarios, each with the same number K of inner draws.

    X_K = (F(Y, Z_1) + ... + F(Y, Z_K)) / K

A level's coarse term is the mean of f over the sub-blocks of the same draws ("antithetic"), or f
of the first sub-block alone ("plain"). The bias has an expansion in powers of 1 / K.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.base import Draws
from nested_dask._sampling.bias_decay import AT_JUMPS, AT_KINKS
from nested_dask._sampling.blocks import LevelRule
from nested_dask._sampling.hierarchy import LevelHierarchy, doublings, level_reaching
from nested_dask._sampling.plan import Plan
from nested_dask._sampling.sampler import Progress, Request, Sampler, Setting
from nested_dask._sampling.stream import Stream
from nested_dask._statistics.estimators import Estimator
from nested_dask._types import Floats, Ints


@dataclass(frozen=True)
class UniformRule(LevelRule, kind="uniform"):
    coupling: str = "antithetic"

    def rows(self, stream: Stream) -> Ints:
        if self.coupling == "plain":
            return np.ones(len(stream.inner_counts), dtype=np.int64)
        return _sub_blocks(stream.inner_counts)

    def inner_means(
        self, draws: Draws, scenarios: NDArray[Any], stream: Stream
    ) -> tuple[Floats, int]:
        sizes = _sub_blocks(stream.inner_counts)
        x = draws.means(scenarios, int(sizes[-1]), stream.inner_counts[-1])
        if len(sizes) > 1:
            x = _with_finer_levels(x, sizes.tolist())
        return x[:2] if self.coupling == "plain" else x, len(scenarios) * stream.inner_count


class UniformSampler(Sampler[None]):
    """Inner counts that double, from below the noise ratio upward."""

    name = "uniform"
    number = 0

    def serves(self, request: Request) -> bool:
        return request.allows_plain and request.method in ("auto", "nested", "mlmc", "ml2r")

    def start(self, setting: Setting, earlier: None, progress: Progress | None) -> None:
        return None

    def hierarchy(self, setting: Setting, memory: None, key: tuple[int, int]) -> LevelHierarchy:
        pilot, quantities = setting.pilot, setting.problem.quantities.values()
        # Coarser levels would be mostly noise, too far from the expansion to tell about it.
        counts = doublings(pilot.noise_ratio / 4)
        is_bounded = all(quantity._is_bounded for quantity in quantities)
        return LevelHierarchy(
            key=key,
            rule=UniformRule(setting.grids),
            block_schedule=setting.block_schedule,
            inner_counts=counts,
            # Lower, the bias could hide; higher, a loose target would pay for it.
            first_level=level_reaching(counts, max(3 * pilot.onset, 8)),
            depth=min(quantity._most_differences for quantity in quantities),
            # Two halves share their scenario, so their values add little to one. Their differences
            # are mostly inner noise, and so are nearly independent.
            value_gain=1.2,
            difference_gain=1.8,
            bias_decay=AT_JUMPS if is_bounded else AT_KINKS,
            onset=pilot.onset,
            has_kinks=not is_bounded,
        )


@dataclass(frozen=True, kw_only=True)
class _PlanHierarchy(LevelHierarchy):
    rule: UniformRule

    def describe(self, estimator: Estimator, coupling: str = "") -> tuple[str, str]:
        return super().describe(estimator, self.rule.coupling)


class PlanSampler(UniformSampler):
    """The textbook levels of a `Plan`: each from its own scenarios alone."""

    name = "plan"
    number = 2

    def serves(self, request: Request) -> bool:
        return request.allows_plain and isinstance(request.method, Plan)

    def hierarchy(self, setting: Setting, memory: None, key: tuple[int, int]) -> LevelHierarchy:
        plan = setting.request.method
        assert isinstance(plan, Plan)
        return _PlanHierarchy(
            key=key,
            rule=UniformRule(setting.grids, "antithetic" if plan.antithetic else "plain"),
            block_schedule=setting.block_schedule,
            inner_counts=plan.inner_counts,
            value_gain=0.0,
            bias_decay=AT_KINKS,
            # Nothing has measured it. A user's first level is taken to lie well past it.
            onset=plan.inner / 16,
        )


@lru_cache(maxsize=256)
def _sub_blocks(inner_counts: tuple[int, ...]) -> Ints:
    return np.array([inner_counts[0] // count for count in inner_counts])


def _with_finer_levels(coarsest: Floats, sizes: list[int]) -> Floats:
    rows = np.empty((sum(sizes), *coarsest.shape[1:]))
    end = len(rows) - sizes[-1]
    rows[end:] = coarsest
    with np.errstate(all="ignore"):  # Overflow is reported with the moments.
        for coarser, size in pairwise(reversed(sizes)):
            root, parts, out = coarser // size, rows[end : end + coarser], rows[end - size : end]
            # Departures from the first, so that the mean of equal values is exactly that value.
            np.subtract(parts[1::root], parts[::root], out=out)
            for other in range(2, root):
                out += parts[other::root] - parts[::root]
            out *= 1.0 / root
            out += parts[::root]
            end -= size
    return rows
