import numpy as np
import pytest

from nested_dask._calibration.error.level_statistics import LevelStatistics
from nested_dask._model.base import Growth
from nested_dask._sampling.hierarchy import LevelHierarchy
from nested_dask._statistics.accumulate import add_values
from nested_dask._statistics.estimators import Estimator, Estimators, candidates
from nested_dask._statistics.moments import Moments, empty_table

LADDER = LevelHierarchy(
    (1, 0), "antithetic", (1, 2, 4, 8, 16), "", Growth(1, 1, 1), 1.0, 2, 1.2, 1.8
)


def moments_of(rungs):
    """Return the moments of scenarios with these values at each rung, finest first."""
    table = empty_table(1, len(rungs))
    add_values(table, 0.0, np.array([rungs]), np.ones(len(rungs), dtype=np.int64))
    return Moments(len(rungs[0]), len(rungs[0]), table)


def test_one_small_hit_is_not_taken_for_a_tiny_variance():
    rng = np.random.default_rng(0)
    fine, coarse = rng.standard_normal((2, 10_000))
    values, hit = rng.standard_normal(32), 1e-6 * (np.arange(32) == 0)
    totals = {
        (1, 0, 1): moments_of([fine, coarse]),
        (1, 0, 3): moments_of([values + hit, values, values + rng.standard_normal(32)]),
    }
    term = LevelStatistics.of_columns(LADDER, totals).differences
    assert term.variance[3, 0] < 1e-12
    assert term.safe_variance[3, 0] > 0.1 * term.variance[2, 0]


def test_the_variance_of_a_pooled_estimate_is_its_true_variance():
    rng, design = np.random.default_rng(0), Estimators((Estimator(0, 2, alpha=1.0),), 5)

    def stream(rungs, count):
        shared = rng.standard_normal(count)
        return moments_of(list(shared + np.cumsum(rng.standard_normal((rungs, count)), axis=0)))

    def estimate():
        totals = {(1, 0, rung): stream(rung + 1, 2000 >> rung) for rung in range(3)}
        return np.ravel(LevelStatistics.of_columns(LADDER, totals).estimates(design))

    means, variances = np.transpose([estimate() for _ in range(500)])
    assert np.mean(means**2) / variances.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / 500))


def test_every_design_keeps_a_constant_and_cancels_the_bias_that_it_should():
    designs, h = candidates("auto", 9), 0.5 ** np.arange(9)
    for design, nodes in zip(designs.items, designs.node_weights, strict=True):
        assert nodes.sum() == pytest.approx(1)
        assert not nodes[: design.base].any()
        for term in range(1, design.depth if design.alpha else 0):
            assert nodes @ h ** (design.alpha * term) == pytest.approx(0, abs=1e-10)
