import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nested_dask._model.quantities.steps import StepTally
from nested_dask._model.quantities.tallies import ValueTally


@given(
    points=st.sampled_from([1, 3, 12, 13, 16, 127]),
    sizes=st.sampled_from([[1], [1, 1], [1, 5], [1, 2, 4], [1, 2, 4, 8], [1, 1, 1, 1, 1]]),
    above=st.booleans(),
    count=st.integers(1, 600),
)
def test_counting_gives_the_moments_of_the_indicators(points, sizes, above, count):
    rng, sizes = np.random.default_rng(count), np.array(sizes)
    # Rounded, so that values tie with each other and with the points.
    x = rng.standard_normal((sizes.sum(), count)).round(1)
    grid = np.linspace(-1, 1, points).round(1)

    def indicators(x):
        return 1.0 * ((x > grid[:, None, None]) == above)

    counted, direct = StepTally(grid, sizes, above), ValueTally(indicators, points, sizes)
    for tally in (counted, direct):
        tally.add(x)
        tally.add(x[:, :7].copy())
    assert counted.table() == pytest.approx(direct.table(), abs=1e-9)


def test_scenarios_below_the_floor_still_count():
    x, sizes = np.random.default_rng(0).standard_normal((3, 999)), np.array([1, 2])
    tallies = [
        ValueTally(lambda x: np.maximum(x - 1.5, 0)[None], 1, sizes, counts)
        for counts in (None, lambda x: x.max(axis=0) > 1.5)
    ]
    for tally in tallies:
        tally.add(x)
    assert tallies[1].table() == pytest.approx(tallies[0].table())
