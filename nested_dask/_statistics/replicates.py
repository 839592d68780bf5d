"""Moments of weighted scenarios that fall into independent replicates.

Scenario i belongs to replicate i mod R. Within one, the scenarios are Sobol' points and depend on
each other. So with S_r the sum of a feature over the n_r scenarios of replicate r,

    Var(mean of N scenarios) = R / (R - 1) sum over r of (S_r - n_r mean)^2 / N^2
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nested_dask._statistics.moments import Moments
from nested_dask._types import Floats, Ints


@dataclass(frozen=True, eq=False)
class ReplicatedMoments(Moments, kind="replicates"):
    """``table`` still treats the scenarios one by one. The other arrays are plain sums.

    Attributes
    ----------
    sums
        The S_r, of shape (columns, features, R), from any fixed origin. R is 0 if the scenarios
        are independent.
    halves
        Shape (columns, features). For each difference, the squared half gap between f of one half
        of the inner draws and f of the other: a measure of how much inner noise f passes on.
    departures
        Shape (features,). For each level, the squared distance of its inner means from the finest.
    gaps
        Shape (features,). For each difference, the distance between the means of two halves.
    repeats
        For scenarios whose finest mean was drawn twice: their number, and the sums of half the
        squared gap and of its square.
    """

    sums: Floats
    halves: Floats
    departures: Floats
    gaps: Floats
    repeats: Floats

    @property
    def has_scatter(self) -> bool:
        """Whether there are replicates, each of two scenarios or more."""
        return 0 < 2 * int(self.sums.shape[2]) <= self.count

    @property
    def sampling_covariance(self) -> Floats:
        return self._covariance_of(self.sums) if self.has_scatter else self.covariance

    def scatter(self, columns: Ints, weights: Floats) -> Floats:
        """Return the `sampling_covariance` of weighted sums of columns, one for each row."""
        return self._covariance_of(np.einsum("ewfr,ew->efr", self.sums[columns], weights))

    def _covariance_of(self, sums: Floats) -> Floats:
        replicates = sums.shape[2]
        counts = (self.count - np.arange(replicates) + replicates - 1) // replicates
        gaps = sums - sums.sum(axis=2, keepdims=True) * (counts / self.count)
        products: Floats = gaps @ gaps.swapaxes(1, 2)
        return products * float(replicates / (replicates - 1) / self.count)

    def of_columns(self, columns: Ints) -> Self:
        arrays = self.table[columns], self.sums[columns], self.halves[columns]
        return replace(self, table=arrays[0], sums=arrays[1], halves=arrays[2])

    def merged(self, later: Self) -> Self:
        return type(self)(
            self.count + later.count,
            self.draws + later.draws,
            self._merged_table(later),
            self.sums + later.sums,
            self.halves + later.halves,
            self.departures + later.departures,
            self.gaps + later.gaps,
            self.repeats + later.repeats,
        )
