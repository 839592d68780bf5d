"""Test statistics, each about standard normal where draws are independent.

Arrays have independent calls along their first axis, and columns to be judged along their last.
"""

import numpy as np

from nested_dask._types import Floats

# A score that calls for more draws, and one that is believed. Sound models meet the second less
# than once in a million tries.
SUSPICIOUS, CERTAIN = 3.0, 6.0
_MOST_COLUMNS = 8  # Of a long vector. More would raise more false suspicions.


def some_columns(values: Floats) -> Floats:
    """Return a few of the columns, spread evenly over those that vary."""
    varying = np.flatnonzero(np.ptp(values.reshape(-1, values.shape[-1]), axis=0) > 0)
    return values[..., varying[:: max(-(-len(varying) // _MOST_COLUMNS), 1)]]


def standard_ranks(values: Floats) -> Floats:
    """Return each column's ranks, with mean 0 and variance 1, so that no heavy tail misleads."""
    table = values.reshape(-1, values.shape[-1])
    ranks = np.empty(table.shape)
    for index, column in enumerate(table.T):
        ordered = np.sort(column)
        ranks[:, index] = ordered.searchsorted(column) + ordered.searchsorted(column, "right")
    ranks -= ranks.mean(axis=0)
    standard: Floats = (ranks / np.maximum(ranks.std(axis=0), 1e-300)).reshape(values.shape)
    return standard


def mean_scores(gaps: Floats, rounding: Floats | float = 0.0) -> Floats:
    """Return, for each column, how far its mean lies from zero. ``rounding`` is no error."""
    error = np.hypot(gaps.std(axis=0, ddof=1) / np.sqrt(len(gaps)), rounding)
    t = np.abs(gaps.mean(axis=0)) / np.maximum(error, 1e-300)
    freedom = len(gaps) - 1
    # Wallace's approximation of the normal score of Student's t.
    scores: Floats = np.sqrt(freedom * np.log1p(np.minimum(t, 1e100) ** 2 / freedom))
    return scores * (8 * freedom + 1) / (8 * freedom + 3)


def variance_score(ratio: float, freedom: int) -> float:
    """Return the score of a variance that is ``ratio`` times the expected (Wilson and Hilferty)."""
    variance = 2 / (9 * freedom)
    return float((np.cbrt(ratio) - 1 + variance) / np.sqrt(variance))


def correlation_score(products: Floats) -> float:
    """Return the size of the score of standard ranks' products, the largest over the columns."""
    table = products.reshape(-1, products.shape[-1])
    # For a rare event, each of the two variances is far too small at times, but never both.
    variance = np.maximum((table**2).sum(axis=0), len(table))
    return float((np.abs(table.sum(axis=0)) / np.sqrt(variance)).max())
