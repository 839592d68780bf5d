"""What a block of scenarios is reduced to. Summaries of neighbouring blocks merge."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from nested_dask._statistics.table_layout import FOURTHS, MEAN, PRODUCTS
from nested_dask._types import Floats, Ints
from nested_dask._variants import Variant


@dataclass(frozen=True, eq=False)
class Summary(Variant, ABC):
    """``count`` scenarios that took ``draws`` inner draws. Every further field is an array."""

    count: int
    draws: int
    table: Floats

    @abstractmethod
    def merged(self, later: Self) -> Self:
        """Return the summary of these scenarios and the ones that follow them."""

    def of_columns(self, columns: Ints) -> Self:
        """Return the summary of these columns alone. One that has no columns stays as it is."""
        return self


class Rows(Summary, kind="rows"):
    """The scenarios themselves, as rows of numbers in their order."""

    def merged(self, later: Self) -> Self:
        table = np.concatenate([self.table, later.table])
        return type(self)(self.count + later.count, self.draws + later.draws, table)


class Moments(Summary, kind="moments"):
    """Central moments up to the fourth, of independent scenarios. See `table_layout`."""

    @property
    def mean(self) -> Floats:
        """Shape (columns, features)."""
        return self.table[:, MEAN]

    @property
    def covariance(self) -> Floats:
        """Shape (columns, features, features)."""
        return self.table[:, PRODUCTS:] / max(self.count - 1, 1)

    @property
    def variance(self) -> Floats:
        """Shape (columns, features)."""
        return np.diagonal(self.covariance, axis1=1, axis2=2)

    @property
    def kurtosis(self) -> Floats:
        """Shape (columns, features); 3 for a normal law, NaN for a constant."""
        squares = np.diagonal(self.table[:, PRODUCTS:], axis1=1, axis2=2)
        with np.errstate(all="ignore"):
            ratio: Floats = self.count * (self.table[:, FOURTHS] / squares) / squares
        return ratio

    @property
    def sampling_covariance(self) -> Floats:
        """The covariance of the means, times the count. Shape (columns, features, features)."""
        return self.covariance

    def merged(self, later: Self) -> Self:
        table = self._merged_table(later)
        return type(self)(self.count + later.count, self.draws + later.draws, table)

    def of_columns(self, columns: Ints) -> Self:
        return replace(self, table=self.table[columns])

    def _merged_table(self, later: Self) -> Floats:
        # Reading a store needs this class but not Numba.
        from nested_dask._statistics.accumulate import merge_into

        table = self.table.copy()
        merge_into(table, float(self.count), later.table, float(later.count))
        return table
