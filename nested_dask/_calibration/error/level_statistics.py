"""What a ladder's streams say about each level, pooled over all the streams that hold it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from nested_dask._model.quantities.base import View
from nested_dask._sampling.hierarchy import LevelHierarchy
from nested_dask._statistics.estimators import Estimators
from nested_dask._statistics.moments import Moments
from nested_dask._types import Flags, Floats

Totals = Mapping[tuple[int, ...], Moments]

RUNGS_AHEAD = 3  # Estimators may reach this far beyond the finest rung sampled.
_DOUBT = 3.0  # A variance that rests on n scenarios in effect is raised by this over n.
_FEW = 10.0
_ROUNDING = 16 * np.finfo(float).eps


@lru_cache(maxsize=256)
def _worth(rungs: int, reach: int, gain: float) -> Floats:
    """Return what one scenario of each stream (row) is worth to each rung (column)."""
    gaps = np.arange(rungs)[:, None] - np.arange(rungs)
    worth: Floats = np.where((gaps >= 0) & (gaps < reach), gain ** np.abs(gaps), 0.0)
    return worth


def _ratio(top: Floats, bottom: Floats) -> Floats:
    shape = np.broadcast_shapes(np.shape(top), np.shape(bottom))
    ratio: Floats = np.divide(top, bottom, out=np.zeros(shape), where=bottom > 0)
    return ratio


def _is_beyond_rounding(total: Moments) -> Flags:
    """Where f is linear, a difference is rounding alone, which must not count as evidence."""
    sizes = np.abs(total.mean) + np.sqrt(total.variance)
    real: Flags = sizes >= _ROUNDING * sizes[:, :1]
    return real


@dataclass(frozen=True)
class Term:
    """The values, or the differences, at each rung. Arrays have shape (rungs, entries).

    Attributes
    ----------
    worth
        As in ``_worth``.
    count
        The rung's own scenarios that the pool is worth; shape (rungs,).
    variance
        Of one such scenario, as sampled.
    hits
        The count over the kurtosis: how many scenarios the variance rests on. For a rare event
        that is the number of times it was seen.
    doubt
        What to add to the variance because it rests on few.
    """

    worth: Floats
    count: Floats
    mean: Floats
    variance: Floats
    hits: Floats
    doubt: Floats

    @property
    def safe_variance(self) -> Floats:
        return self.variance + self.doubt

    @property
    def kurtosis(self) -> Floats:
        return _ratio(self.count[:, None], self.hits)

    @property
    def jump(self) -> Floats:
        """The size of the deviations that make up the variance."""
        return np.sqrt(self.variance * self.kurtosis)


@dataclass(frozen=True)
class LevelStatistics:
    """Each stream's moments, by rung, entry and feature. Rungs not sampled have zeros."""

    ladder: LevelHierarchy
    counts: Floats
    draws: Floats
    mean: Floats
    covariance: Floats
    hits: Floats
    jump: Floats

    @staticmethod
    def of_columns(ladder: LevelHierarchy, totals: Totals) -> "LevelStatistics | None":
        sampled = {key[-1]: total for key, total in totals.items() if key[:2] == ladder.key}
        if not sampled:
            return None
        rungs = min(max(sampled) + 1 + RUNGS_AHEAD, len(ladder.inner_counts))
        columns, features = len(sampled[max(sampled)].table), ladder.depth + 1
        counts, draws = np.zeros(rungs), np.zeros(rungs)
        mean, hits = np.zeros((2, rungs, columns, features))
        covariance = np.zeros((rungs, columns, features, features))
        for rung, total in sampled.items():
            width = total.table.shape[2]
            counts[rung], draws[rung] = total.count, total.draws
            real = _is_beyond_rounding(total)
            mean[rung, :, :width] = total.mean * real
            covariance[rung, :, :width, :width] = total.covariance * real[:, None] * real[..., None]
            # Fourth powers that underflow give a kurtosis of 0 or NaN; 1 is the least possible.
            kurtosis = np.fmax(total.kurtosis, 1.0)
            hits[rung, :, :width] = np.where(total.variance > 0, real * total.count / kurtosis, 0.0)
        return LevelStatistics(ladder, counts, draws, mean, covariance, hits, np.zeros(columns))

    def viewed(self, view: View) -> "LevelStatistics":
        """Return the evidence on a view's entries, less their offsets."""
        anchor, scale = view.columns[:, 0], view.weights.sum(axis=1)
        return replace(
            self,
            mean=np.einsum("jewf,ew->jef", self.mean[:, view.columns], view.weights),
            covariance=self.covariance[:, anchor] * scale[:, None, None] ** 2,
            hits=self.hits[:, anchor],
            jump=view.jump,
        )

    @property
    def rungs(self) -> int:
        return len(self.counts)

    @property
    def finest(self) -> int:
        return int(np.flatnonzero(self.counts)[-1])

    @cached_property
    def draws_per_scenario(self) -> Floats:
        guesses = np.array([self.ladder.typical_draws(rung) for rung in range(self.rungs)])
        sampled = np.flatnonzero(self.counts)
        measured = self.draws[sampled] / self.counts[sampled] / guesses[sampled]
        draws: Floats = guesses * np.interp(np.arange(self.rungs), sampled, measured)
        # A few scenarios may all have stopped early, which would make their rung look cheap.
        for rung in range(int(self.draws.argmax()) + 1, self.rungs):
            draws[rung] = max(draws[rung], self.ladder.least_rise * draws[rung - 1])
        return draws

    @property
    def most_draws_per_scenario(self) -> Floats:
        """A high guess, for keeping a budget: a rung may cost twice what the one below it does."""
        draws = np.array(self.ladder.inner_counts[: self.rungs], dtype=float)
        for rung in range(self.rungs):
            # Ten runs to the cap are allowed for, so that a rung with few scenarios counts as dear.
            if self.counts[rung]:
                draws[rung] = min(
                    (self.draws[rung] + 10 * draws[rung]) / self.counts[rung], draws[rung]
                )
            if rung:
                draws[rung] = min(draws[rung], 2 * draws[rung - 1])
        return draws

    @cached_property
    def _value_worth(self) -> Floats:
        return _worth(self.rungs, self.ladder.depth + 1, self.ladder.value_gain)

    @cached_property
    def _difference_worth(self) -> Floats:
        worth = _worth(self.rungs, self.ladder.depth, self.ladder.difference_gain).copy()
        worth[:, 0] = 0.0
        return worth

    @cached_property
    def _recipes(self) -> tuple[Floats, Floats]:
        """Each rung's pooled value and difference, as factors on (stream, feature)."""
        gaps = (np.arange(self.rungs) - np.arange(self.rungs)[:, None])[:, :, None]
        feature = np.arange(self.ladder.depth + 1)
        signs = np.where(feature == 0, 1.0, -1.0 * (feature <= gaps))
        recipes = []
        for worth, picks in (
            (self._value_worth, signs),
            (self._difference_worth, 1.0 * (feature == gaps + 1)),
        ):
            weights = worth.T * self.counts
            recipes.append(_ratio(weights, weights.sum(axis=1, keepdims=True))[:, :, None] * picks)
        return recipes[0], recipes[1]

    def _sample(self, recipes: Floats) -> tuple[Floats, Floats]:
        """Return the mean and sampling variance of linear recipes: shape (recipes, entries)."""
        entries = self.mean.shape[1]
        means = recipes.reshape(len(recipes), -1) @ self.mean.swapaxes(1, 2).reshape(-1, entries)
        pairs = (recipes[..., :, None] * recipes[..., None, :]).reshape(len(recipes), -1)
        noise = self.covariance / np.maximum(self.counts, 1)[:, None, None, None]
        variances = pairs @ np.moveaxis(noise, 1, 3).reshape(-1, entries)
        return means, np.maximum(variances, 0.0)

    def _term(self, worth: Floats, recipes: Floats, hits: Floats) -> Term:
        count = self.counts @ worth
        mean, noise = self._sample(recipes)
        variance = noise * count[:, None]
        hits = np.where(variance > 0, np.maximum(hits, 1.0), 0.0)
        return Term(worth, count, mean, variance, hits, _ratio(_DOUBT * variance, hits))

    @cached_property
    def values(self) -> Term:
        hits = (self._value_worth > 0).T @ self.hits[:, :, 0]
        term = self._term(self._value_worth, self._recipes[0], hits)
        # No hits is not zero variance, and a few small ones say little about the large ones.
        unseen = _ratio(_DOUBT * self.jump**2, term.count[:, None]) * np.exp(-term.hits * 3 / _FEW)
        return replace(term, doubt=np.maximum(term.doubt, unseen))

    @cached_property
    def differences(self) -> Term:
        hits = np.einsum("ijf,jef->ie", 1.0 * (self._recipes[1] > 0), self.hits)
        term = self._term(self._difference_worth, self._recipes[1], hits)
        # A rung that has shown no difference may still hold rare ones, as large as any seen.
        seen = term.jump.max(axis=0)
        unseen = np.where(self.values.hits.sum(axis=0) > 0, self.values.jump.max(axis=0), self.jump)
        bound = _ratio(_DOUBT * np.where(seen > 0, seen, unseen / 2) ** 2, term.count[:, None])
        doubt = np.where(term.hits > 0, term.doubt, bound)
        if self.ladder.shape == "kinks":
            # Differences at a kink have one sign, so a low variance comes with a shifted mean.
            doubt += _ratio(term.variance, np.sqrt(term.hits))
        coarser = None
        for rung in np.flatnonzero(term.count):
            if coarser is not None:
                # A few small hits would pass for a tiny variance: expect the trend to go on.
                trend = np.minimum(bound[rung], 0.4 * coarser) * np.exp(-term.hits[rung] / _FEW)
                lifted = np.maximum(doubt[rung], trend - term.variance[rung])
                doubt[rung] = np.where(
                    term.hits[rung] > 0, lifted, np.minimum(bound[rung], coarser)
                )
            coarser = term.variance[rung] + doubt[rung]
        return replace(term, doubt=doubt)

    def estimates(self, designs: Estimators) -> tuple[Floats, Floats]:
        """Return each design's estimate and its variance, infinite where it lacks a level."""
        of_values, of_differences = self._recipes
        recipes = of_values[designs.bases] + np.tensordot(designs.weights, of_differences, 1)
        means, variances = self._sample(recipes)
        values, differences = self.values, self.differences
        variances += _ratio(values.doubt, values.count[:, None])[designs.bases]
        variances += designs.weights**2 @ _ratio(differences.doubt, differences.count[:, None])
        lacking = (values.count[designs.bases] < 2) | (
            (designs.weights != 0) @ (differences.count < 2)
        )
        variances[lacking] = np.inf
        return means, variances
