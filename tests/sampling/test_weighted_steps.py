from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nested_dask as nd
from nested_dask._model.quantities.base import LocationScale
from nested_dask._model.quantities.steps import steps
from nested_dask._model.quantities.weighted.steps import WeightedStepTally
from nested_dask._model.quantities.weighted.tallies import BlockLayout, WeightedValueTally


def finished(tally, x, weights):
    tally.add(x, weights)
    tally.add(x[:, :7].copy(), weights[:7])
    return tally.finish()


@given(
    points=st.sampled_from([1, 2, 13, 16, 127]),
    sizes=st.sampled_from([[1], [1, 1], [1, 5], [1, 2, 4], [1, 2, 4, 8], [1, 1, 1, 1, 1]]),
    above=st.booleans(),
    typical=st.sampled_from([None, -5.0, 0.0, 0.33, 5.0]),
    replicates=st.sampled_from([0, 32]),
    first=st.integers(0, 100),
    count=st.integers(1, 300),
)
def test_ranges_give_the_moments_of_the_weighted_indicators(
    points, sizes, above, typical, replicates, first, count
):
    rng, sizes = np.random.default_rng(count), np.array(sizes)
    # Rounded, so that values tie with each other and with the points.
    x, weights = rng.standard_normal((sizes.sum(), count)).round(1), rng.exponential(size=count)
    grid = np.linspace(-1, 1, points).round(1)
    layout = BlockLayout(sizes, None if typical is None else np.array(typical), replicates, first)
    ranged = finished(WeightedStepTally(grid, layout, above), x, weights)
    direct = WeightedValueTally(partial(steps, grid, above=above), points, layout)
    for ours, theirs in zip(ranged, finished(direct, x, weights), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-8)


@pytest.mark.parametrize("above", [False, True])
def test_far_tails_keep_their_tiny_weights_and_are_exactly_constant_beyond(above):
    rng, grid = np.random.default_rng(0), np.linspace(-12, 12, 49)
    x = rng.uniform(-8, 8, 2000) + 0.1 * rng.standard_normal((3, 2000))
    weights = np.exp(-(x[0] ** 2) / 2)
    layout = BlockLayout(np.array([1, 2]), np.array(0.0), 32, 0)
    table, sums, halves = finished(WeightedStepTally(grid, layout, above), x, weights)
    direct = WeightedValueTally(partial(steps, grid, above=above), len(grid), layout)
    np.testing.assert_allclose(table, finished(direct, x, weights)[0], rtol=1e-7)
    beyond = abs(grid) > 9
    assert (table[beyond, 0, 0] == ((grid[beyond] > 0) != above)).all()
    assert not any(a.any() for a in (table[beyond, 1:], sums[beyond], halves[beyond]))


@pytest.mark.parametrize(
    "quantity",
    [
        nd.Cdf(np.linspace(-2, 2, 20)),
        nd.Exceedance(np.linspace(2, -2, 20)),
        nd.Quantile([0.1, 0.9]),
        nd.ExpectedShortfall([0.9, 0.99]),
    ],
)
def test_a_quantity_tallies_its_own_columns(quantity):
    rng = np.random.default_rng(0)
    x, weights = rng.standard_normal((7, 200)), rng.exponential(size=200)
    grid = quantity._grid(LocationScale(np.array(0.0), np.array(1.0)), 0.01)
    layout = BlockLayout(np.array([1, 2, 4]), np.array(0.1), 32, 5)
    own = finished(quantity._weighted_tally(grid, layout), x, weights)
    direct = WeightedValueTally(partial(quantity._columns, grid), grid.columns, layout)
    for ours, theirs in zip(own, finished(direct, x, weights), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-8)
