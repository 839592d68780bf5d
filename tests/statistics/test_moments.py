import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from nested_dask._statistics.accumulate import add_values
from nested_dask._statistics.moments import Moments
from nested_dask._statistics.table_layout import CUBES, empty_table

SIZES = np.array([1, 2, 4])


def moments_of(values):
    table = empty_table(len(values), len(SIZES))
    add_values(table, 0.0, np.ascontiguousarray(values), SIZES)
    return Moments(values.shape[2], 4 * values.shape[2], table)


def features_of(rows):
    rungs = [rows[0], rows[1:3].mean(axis=0), rows[3:].mean(axis=0)]
    return np.array([rungs[0], rungs[0] - rungs[1], rungs[1] - rungs[2]])


# Small batches are left to NumPy, and large ones go to the compiled loops.
COUNTS = st.integers(4, 1500) | st.integers(6000, 12_000)


@given(count=COUNTS, split=st.floats(0.01, 0.99), seed=st.integers(0, 99))
def test_merged_moments_are_those_of_all_the_samples(count, split, seed):
    values = np.random.default_rng(seed).exponential(size=(2, 7, count))
    cut = min(max(int(split * count), 1), count - 1)
    merged = moments_of(values[:, :, :cut]).merged(moments_of(values[:, :, cut:]))
    assert (merged.count, merged.draws) == (count, 4 * count)
    for column in range(2):
        features = features_of(values[column])
        assert merged.mean[column] == pytest.approx(features.mean(axis=1), abs=1e-12)
        assert merged.covariance[column] == pytest.approx(np.cov(features), abs=1e-12)
        cubes = stats.moment(features, 3, axis=1) * count
        assert merged.table[column, CUBES] == pytest.approx(cubes, abs=1e-9)
        kurtosis = stats.kurtosis(features, axis=1, fisher=False)
        assert merged.kurtosis[column] == pytest.approx(kurtosis)


@pytest.mark.parametrize("count", [3000, 5000])
def test_a_large_offset_leaves_the_spread_alone(count):
    values = np.random.default_rng(0).standard_normal((1, 7, count))
    plain, shifted = moments_of(values), moments_of(values + 1e9)
    assert shifted.covariance == pytest.approx(plain.covariance, abs=1e-7)
    assert shifted.kurtosis == pytest.approx(plain.kurtosis, rel=1e-6)


def test_a_constant_has_exactly_its_value_and_no_spread():
    moments = moments_of(np.full((1, 7, 5237), 0.1)).merged(moments_of(np.full((1, 7, 3), 0.1)))
    assert moments.mean.tolist() == [[0.1, 0.0, 0.0]]
    assert not moments.covariance.any()
