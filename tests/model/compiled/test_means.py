import math
import threading
import tracemalloc

import numpy as np
import pytest
from scipy import stats

from nested_dask import CompiledModel, InputError, Scenarios

GAUSSIAN = CompiledModel(lambda g: g[0], lambda y, z: y + z[0])
VECTOR = CompiledModel(
    lambda g: (g[0], g[1] + g[2]),
    lambda y, z: (y[0], y[1] + z[0], z[1] > 0),
    outer_dim=3,
    inner_dim=2,
)


def draws_of(model, seed=1):
    return model._draws(np.random.SeedSequence(seed))


@pytest.mark.parametrize("count", [0, 1, 5, 31, 32, 33, 100])
@pytest.mark.parametrize("size", [1, 2, 7, 31, 32, 33, 100, 1001])
def test_each_mean_is_of_its_own_scenario_and_exactly_size_draws(count, size):
    draws = draws_of(VECTOR)
    y = draws.scenarios(count)
    x = draws.means(y, 300, size)
    assert (y.shape, x.shape) == ((count, 2), (300, count, 3))
    assert x.flags.c_contiguous
    assert (x[:, :, 0] == y[:, 0]).all()
    heads = x[:, :, 2] * size
    np.testing.assert_allclose(heads, heads.round(), rtol=0, atol=1e-9)
    noise = (x[:, :, 1] - y[:, 1]).ravel() * math.sqrt(size)
    assert np.unique(noise).size == noise.size
    assert abs(noise.sum()) <= 4.5 * math.sqrt(noise.size)
    assert abs(np.sum(noise**2 - 1)) <= 4.5 * math.sqrt(2 * noise.size)


def test_inner_draws_are_independent_of_scenarios_and_of_other_groups():
    draws = draws_of(GAUSSIAN)
    y = draws.scenarios(40_000)
    rows = [y, *(draws.means(y, 3, 2) - y), *(draws.means(y, 1, 1) - y)]
    assert np.abs(np.corrcoef(rows) - np.eye(5)).max() < 4 / math.sqrt(len(y))


def test_the_same_calls_give_the_same_bits_in_any_thread():
    def sample(results, seed):
        draws = draws_of(GAUSSIAN, seed)
        results.append(draws.means(draws.scenarios(1001), 2, 300).tobytes())

    results = []
    threads = [threading.Thread(target=sample, args=(results, seed)) for seed in (1, 1, 1, 2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    assert sorted(map(results.count, set(results))) == [1, 3]


def test_subsets_of_scenarios_in_any_layout():
    y = draws_of(VECTOR).scenarios(200)
    for subset in (y[[7, 3, 3, 150]], y[::-3], np.asfortranarray(y)):
        np.testing.assert_array_equal(
            draws_of(VECTOR, 2).means(subset, 1, 5)[0, :, 0], subset[:, 0]
        )
    with pytest.raises(ValueError, match="scenarios of shape"):
        draws_of(VECTOR).means(y[:, 0], 1, 5)


def test_a_large_offset_costs_no_accuracy_and_a_large_size_no_memory():
    size = 2**22 + 1
    centred = draws_of(GAUSSIAN).means(np.zeros(2), 2, size)
    tracemalloc.start()
    shifted = draws_of(GAUSSIAN).means(np.full(2, 1e9), 2, size)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.abs(shifted - 1e9 - centred).max() <= np.spacing(1e9)
    assert peak < 2**20


def test_a_long_path_uses_every_normal_once():
    def walk(y, z):
        total = 0.0
        for step in z:
            total += step
        return total / math.sqrt(len(z))

    draws = draws_of(CompiledModel(lambda g: 0, walk, inner_dim=501))
    assert stats.kstest(draws.means(draws.scenarios(5000), 1, 1)[0], "norm").pvalue > 1e-3


def test_rows_of_a_wide_table_are_drawn_uniformly():
    table = np.arange(7 * 60.0).reshape(7, 60)
    model = CompiledModel(Scenarios(table), lambda y, z: y[59] + sum(y))
    draws = draws_of(model)
    y = draws.scenarios(7001)
    rows = (y[:, 0] // 60).astype(int)
    np.testing.assert_array_equal(y, table[rows])
    assert stats.chisquare(np.bincount(rows, minlength=7)).pvalue > 1e-3
    np.testing.assert_array_equal(draws.means(y, 1, 3)[0], y[:, 59] + y.sum(axis=1))
    assert model._notices() == []


@pytest.mark.parametrize(
    "arguments",
    [{"outer": 3}, {"inner": None}, {"inner_dim": 0}, {"outer_dim": 1.5}, {"inner_dim": 10**9}],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(InputError, match=next(iter(arguments))):
        CompiledModel(**{"outer": abs, "inner": max} | arguments)
