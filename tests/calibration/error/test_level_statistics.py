import numpy as np
import pytest

from nested_dask._calibration.error.level_statistics import LevelStatistics
from nested_dask._model.base import BlockSchedule
from nested_dask._sampling.bias_decay import AT_KINKS
from nested_dask._sampling.hierarchy import LevelHierarchy
from nested_dask._sampling.uniform import UniformRule
from nested_dask._statistics.accumulate import add_values
from nested_dask._statistics.estimators import Estimator, Estimators, candidates
from nested_dask._statistics.moments import Moments
from nested_dask._statistics.table_layout import empty_table

HIERARCHY = LevelHierarchy(
    key=(1, 0),
    rule=UniformRule(()),
    inner_counts=(1, 2, 4, 8, 16),
    block_schedule=BlockSchedule(1, 1, 1),
    onset=1.0,
    depth=2,
    value_gain=1.2,
    difference_gain=1.8,
    bias_decay=AT_KINKS,
)


def moments_of(levels):
    """Return the moments of scenarios with these values at each level, finest first."""
    table = empty_table(1, len(levels))
    add_values(table, 0.0, np.array([levels]), np.ones(len(levels), dtype=np.int64))
    return Moments(len(levels[0]), len(levels[0]), table)


def test_one_small_hit_is_not_taken_for_a_tiny_variance():
    rng = np.random.default_rng(0)
    fine, coarse = rng.standard_normal((2, 10_000))
    values, hit = rng.standard_normal(32), 1e-6 * (np.arange(32) == 0)
    totals = {
        (1, 0, 1): moments_of([fine, coarse]),
        (1, 0, 3): moments_of([values + hit, values, values + rng.standard_normal(32)]),
    }
    term = LevelStatistics.of_columns(HIERARCHY, totals).differences
    assert term.variance[3, 0] < 1e-12
    assert term.safe_variance[3, 0] > 0.1 * term.variance[2, 0]


def test_the_variance_of_a_pooled_estimate_is_its_true_variance():
    rng, estimator = np.random.default_rng(0), Estimators((Estimator(0, 2, alpha=1.0),), 5)

    def stream(levels, count):
        shared = rng.standard_normal(count)
        return moments_of(list(shared + np.cumsum(rng.standard_normal((levels, count)), axis=0)))

    def estimate():
        totals = {(1, 0, level): stream(level + 1, 2000 >> level) for level in range(3)}
        return np.ravel(LevelStatistics.of_columns(HIERARCHY, totals).estimates(estimator))

    means, variances = np.transpose([estimate() for _ in range(500)])
    assert np.mean(means**2) / variances.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 500))


def test_every_design_keeps_a_constant_and_cancels_the_bias_that_it_should():
    estimators, h = candidates("auto", 9), 0.5 ** np.arange(9)
    for estimator, nodes in zip(estimators.items, estimators.node_weights, strict=True):
        assert nodes.sum() == pytest.approx(1)
        assert not nodes[: estimator.base].any()
        for term in range(1, estimator.depth if estimator.alpha else 0):
            assert nodes @ h ** (estimator.alpha * term) == pytest.approx(0, abs=1e-10)
