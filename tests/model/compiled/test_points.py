import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from nested_dask import CompiledModel, Scenarios
from nested_dask._model.base import Fault
from nested_dask._model.coordinates import Coordinates
from nested_dask._simd.random import normals
from nested_dask._simd.random.sobol import SOBOL_DIMENSIONS, sobol_normals


def three(y, z):
    return y[0] + z[0], z[1] * z[-1], y[1] * math.exp(z[-1] / 2)


def three_by_lane(y, z):
    values = [y[0] + z[0]]
    values.append(z[1] * z[-1])
    return values[0], values[1], y[1] * math.exp(z[-1] / 2)


def three_in_numpy(y, z):
    columns = y[:, :1] + z[..., 0], z[..., 1] * z[..., -1], y[:, 1:] * np.exp(z[..., -1] / 2)
    return np.stack(columns, axis=-1)


def pair(g):
    return g[0], g[1] - g[2]


def capped(y, z):
    if z[0] > y:
        raise ValueError(f"too large: {z[0]}")
    return math.log(y + z[0])


GAUSSIAN = CompiledModel(lambda g: g[0], lambda y, z: y + z[0])
MODELS = {
    "vector": CompiledModel(pair, three, outer_dim=3, inner_dim=3),
    "by lane": CompiledModel(pair, three_by_lane, outer_dim=3, inner_dim=3),
    "table": CompiledModel(Scenarios(np.arange(14.0).reshape(7, 2)), three, inner_dim=20),
    "past the net": CompiledModel(pair, three, outer_dim=3, inner_dim=SOBOL_DIMENSIONS + 1),
}
every_model = pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)


def draws_of(model, seed=1):
    return model._point_draws(np.random.SeedSequence(seed), model._coordinates())


def first_net(count, dimensions, points, seed=1):
    """The normals of a block's first call of net_means, as (scenario, point, dimension)."""
    start = np.random.SFC64(seed).random_raw(normals.STATE_WORDS + 1)[-1]
    x = start + np.arange(1, count * dimensions + 1, dtype=np.uint64) * 0x9E3779B97F4A7C15
    x = (x ^ x >> 30) * 0xBF58476D1CE4E5B9
    x = (x ^ x >> 27) * 0x94D049BB133111EB
    keys = (x ^ x >> 31).reshape(count, dimensions).T
    return sobol_normals(keys, 0, points).transpose(1, 2, 0)


def test_every_normal_is_a_coordinate_but_a_table_has_none():
    assert MODELS["vector"]._coordinates() == Coordinates(3, 3)
    table = MODELS["table"]._coordinates()
    assert (table.outer, table.inner) == (0, 20)
    assert "table" in table.outer_reason
    assert "not vectorised" in MODELS["by lane"]._notices()[0]


@every_model
@pytest.mark.parametrize("reflected", [False, True])
@pytest.mark.parametrize(
    ("count", "groups", "size"),
    [
        (0, 2, 2),
        (1, 1, 1),
        (1, 8, 4),
        (3, 2, 16),
        (35, 8, 2),
        (34, 2, 32),
        (63, 1, 16),
        (2, 4, 128),
    ],
)
def test_net_means_are_those_of_sobol_normals(model, reflected, count, groups, size):
    rng, dimensions = np.random.default_rng(2), model.inner_dim
    y, z = rng.standard_normal((count, 2)), first_net(count, dimensions, groups * size)
    v = None
    if reflected:
        v = rng.standard_normal(dimensions)
        v /= np.linalg.norm(v)
        z = z - 2 * (z @ v)[..., None] * v
    expected = three_in_numpy(y, z).reshape(count, groups, size, 3).mean(axis=2).swapaxes(0, 1)
    got = draws_of(model).net_means(y, groups, size, v)
    assert got.flags.c_contiguous
    np.testing.assert_allclose(got, expected, rtol=0, atol=1e-12)


def test_scenarios_and_calls_are_randomised_independently():
    draws = draws_of(GAUSSIAN)
    first, second = (draws.net_means(np.zeros(2**16), 1, 4, None)[0] for _ in range(2))
    rows = np.array([*first.reshape(-1, 8).T, *second.reshape(-1, 8).T, np.roll(first, 32)[::8]])
    for values in (rows, rows**2):
        assert np.abs(np.corrcoef(values) - np.eye(17)).max() < 4.5 / math.sqrt(2**13)


def test_a_group_has_the_law_of_a_whole_smaller_net():
    draws, y = draws_of(MODELS["vector"]), np.ones((5000, 2))
    small, large = draws.net_means(y, 1, 8, None)[0], draws.net_means(y, 8, 8, None)
    for group in (0, 3, 7):
        assert stats.ks_2samp(small, large[group]).pvalue.min() > 1e-3


def test_the_variance_of_a_normals_mean_falls_as_the_square_of_the_count():
    draws = draws_of(GAUSSIAN)
    few, many = (draws.net_means(np.zeros(4000), 1, size, None) for size in (16, 1024))
    assert 2 < math.log(np.mean(few**2) / np.mean(many**2), 64) < 2.3


def test_a_large_net_takes_no_memory():
    draws = draws_of(GAUSSIAN)
    draws.net_means(np.zeros(1), 1, 1, None)
    tracemalloc.start()
    means = draws.net_means(np.zeros(2), 2, 2**22, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.abs(means).max() < 2**-20
    assert peak < 2**16


@pytest.mark.parametrize("count", [0, 1, 32, 77])
def test_scenarios_come_from_their_own_rows_in_any_layout(count):
    g = np.random.default_rng(3).standard_normal((count, 3))
    for rows in (g, np.asfortranarray(g), g[::-1, ::-1], g.astype(np.float32).astype(">f8")):
        expected = np.column_stack([rows[:, 0], rows[:, 1] - rows[:, 2]])
        np.testing.assert_array_equal(draws_of(MODELS["vector"]).scenarios_at(rows), expected)


@every_model
@pytest.mark.parametrize(("count", "size"), [(0, 3), (2, 0), (1, 50), (33, 1), (70, 23)])
def test_values_at_given_normals(model, count, size):
    rng = np.random.default_rng(4)
    y, z = rng.standard_normal((count, 2)), rng.standard_normal((count, size, model.inner_dim))
    for layout in (z, np.asfortranarray(z)):
        got = draws_of(model).values_at(y, layout)
        np.testing.assert_allclose(got, three_in_numpy(y, z), rtol=1e-14)


def test_a_fault_names_its_scenario_and_replays_the_reflected_normal():
    draws = draws_of(CompiledModel(lambda g: math.sqrt(g[0]), capped))
    y = np.full(100, 20.0)
    y[40] = 2
    with pytest.raises(Fault, match="inner raised ValueError") as caught:
        draws.net_means(y, 2, 32, np.ones(1))
    z = -first_net(100, 1, 64)[40, :, 0]
    assert (caught.value.row, str(caught.value.__cause__)) == (40, f"too large: {z[z > 2][0]}")
    for normal, words in ((30, "too large: 30"), (-30, "inner returned NaN")):
        z = np.zeros((100, 5, 1))
        z[98, 3] = normal
        with pytest.raises(Fault, match=words) as caught:
            draws.values_at(y, z)
        assert caught.value.row == 98
    with pytest.raises(Fault, match="outer returned NaN") as caught:
        draws.scenarios_at(np.array([[1.0], [-1.0], [4.0]]))
    assert caught.value.row == 1


def test_wrong_shapes_and_counts_are_refused():
    draws, y = draws_of(MODELS["vector"]), np.zeros((4, 2))
    for groups, size in ((3, 4), (2, 0), (-2, -2), (2, 2**32)):
        with pytest.raises(ValueError, match=r"power of two|cannot take"):
            draws.net_means(y, groups, size, None)
    for call in (
        lambda: draws.net_means(y, 1, 2, np.ones(1)),
        lambda: draws.scenarios_at(np.zeros((4, 2))),
        lambda: draws.values_at(y, np.zeros((3, 5, 3))),
    ):
        with pytest.raises(ValueError, match="shape"):
            call()
    with pytest.raises(ValueError, match="table"):
        draws_of(MODELS["table"]).scenarios_at(np.zeros((4, 0)))
