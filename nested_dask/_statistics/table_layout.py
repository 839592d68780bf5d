"""The layout of a table of moments, which has shape (columns, 3 + features, features).

A *column* is one function f of X. Its *features* are f(X_K) at a stream's finest level, and then
the differences between successive levels, finest first. For each column, the rows are the means,
the sums of cubed and of fourth-power deviations, and the summed cross-products of deviations.

Readers of a store need this without Numba, and the compiled loops need it too.
"""

import numpy as np

from nested_dask._types import Floats

MEAN, CUBES, FOURTHS, PRODUCTS = 0, 1, 2, 3


def empty_table(columns: int, features: int) -> Floats:
    """Return the table of no scenarios."""
    return np.zeros((columns, PRODUCTS + features, features))
