"""Central moments up to the fourth, which merge."""

from dataclasses import dataclass

import numpy as np

from nested_dask._statistics.table_layout import FOURTHS, MEAN, PRODUCTS
from nested_dask._types import Floats


@dataclass(frozen=True, eq=False)
class Moments:
    """Moments of ``count`` scenarios that took ``draws`` inner draws. See `table_layout`."""

    count: int
    draws: int
    table: Floats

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

    def merged(self, later: "Moments") -> "Moments":
        """Return the moments of both sets of scenarios."""
        # Reading a store needs this class but not Numba.
        from nested_dask._statistics.accumulate import merge_into

        table = self.table.copy()
        merge_into(table, float(self.count), later.table, float(later.count))
        return Moments(self.count + later.count, self.draws + later.draws, table)
