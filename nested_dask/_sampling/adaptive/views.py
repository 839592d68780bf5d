"""The adaptive rule where the quantities measure views of X, such as its total or its columns.

Each watched entry has its own windows and noise, and is judged as in `counts`. A level goes on
while any of them is in doubt, so one set of inner draws serves them all.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.base import Draws, Fault
from nested_dask._model.problem import Problem
from nested_dask._model.quantities.base import Windows
from nested_dask._sampling.adaptive.counts import (
    PRIOR_WEIGHT,
    AdaptiveRule,
    Noise,
    absorb,
    levels_going_on,
    stages_of,
)
from nested_dask._sampling.stream import Stream
from nested_dask._types import Floats


@dataclass(frozen=True)
class ViewsRule(AdaptiveRule, kind="adaptive counts of views"):
    """``entries`` say which entry each window is of. ``others`` are the noises after the first."""

    others: tuple[Noise, ...]
    entries: list[int]

    @property
    def windows_by_entry(self) -> list[Windows]:
        found: list[Windows] = [[] for _ in range(1 + len(self.others))]
        for entry, window in zip(self.entries, self.windows, strict=True):
            found[entry].append(window)
        return found

    def inner_means_of(
        self, problem: Problem, draws: Draws, scenarios: NDArray[Any], stream: Stream
    ) -> tuple[Floats, int]:
        caps, noises = stream.inner_counts, (self.noise, *self.others)
        windows = [np.array(own, dtype=float).reshape(-1, 2) for own in self.windows_by_entry]
        stages = [stages_of(caps, self.start, self.least, self.scores, own) for own in noises]
        active, unsettled = np.arange(len(scenarios)), np.full(len(scenarios), len(caps))
        # By entry: the mean of the view over the groups, and their sum of squares about it.
        scatter, cost = np.empty((len(noises), 2, len(active))), 0
        for number, (before, groups, size, limits, _) in enumerate(stages[0]):
            try:
                means = draws.means(scenarios[active], groups, size)
                fresh = means[0] + (means - means[0]).mean(axis=0)
                if not before:
                    mean, out = fresh, np.empty((len(caps), *fresh.shape))
                mean = mean + (fresh - mean) / 2
                seen = problem._views.watched(np.concatenate([mean[None], means]))
            except Fault as fault:
                fault.row = None if fault.row is None else int(active[fault.row])
                raise
            cost += groups * size * len(active)
            seen = np.ascontiguousarray(np.moveaxis(np.atleast_3d(seen), 2, 0))
            going, doubts = np.zeros((2, len(active)), dtype=np.int64)
            for entry, (own, noise) in enumerate(zip(seen, noises, strict=True)):
                absorb(own[1:], size, before, *scatter[entry])
                state = np.array([own[0], scatter[entry, 1], own[0]])  # The last row is for work.
                prior, unseen = PRIOR_WEIGHT * noise.variance, stages[entry][number].unseen
                levels_going_on(doubts, unsettled, state, limits, windows[entry], prior, unseen)
                going = np.maximum(going, doubts)
            for level in range(len(caps)):
                stops = (going <= level) & (level < unsettled)
                out[level, active[stops]] = mean[stops]
            kept = going > 0
            active, unsettled, mean = active[kept], going[kept], mean[kept]
            scatter = np.ascontiguousarray(scatter[:, :, kept])
            if not len(active):
                break
        return out, cost
