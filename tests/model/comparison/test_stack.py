"""Every model of a comparison gets the same random numbers, however it takes them."""

import numpy as np
import pytest

import nested_dask as nd
from nested_dask._model.comparison.stack import ModelStack

SEED = np.random.SeedSequence(1)


def outer(rng, n):
    return rng.standard_normal(n)


def inner(rng, y, k):
    return y[:, None] + rng.standard_normal((len(y), k))


def wasteful(rng, y, k):
    values = inner(rng, y, k)
    rng.poisson(3, values.shape)
    return values


def with_more_normals(rng, y, k):
    return inner(rng, y, k) + 0 * rng.standard_normal((len(y), k))


PLAIN, COMPILED = nd.Model(outer, inner), nd.CompiledModel(lambda g: g[0], lambda y, z: y + z[0])
WIDER = nd.CompiledModel(lambda g: g[0], lambda y, z: y + z[0], outer_dim=3, inner_dim=2)
# Each pair has the same F of its first normals.
PAIRS = {
    "further draws": (PLAIN, nd.Model(outer, wasteful)),
    "further normals": (PLAIN, nd.Model(outer, with_more_normals)),
    "compiled": (COMPILED, COMPILED),
    "other dimensions": (COMPILED, WIDER),
}


def stack_of(*models):
    return ModelStack({f"model {number}": model for number, model in enumerate(models)})


@pytest.mark.parametrize("pair", PAIRS)
@pytest.mark.parametrize(("count", "groups", "size"), [(3000, 3, 5), (2, 2, 20_000)])
def test_independent_draws_stay_in_step(pair, count, groups, size):
    draws = stack_of(*PAIRS[pair])._draws(SEED)
    scenarios = draws.scenarios(count)
    x, again = (draws.means(scenarios, groups, size) for _ in range(2))
    np.testing.assert_allclose(x[..., 0], x[..., 1], atol=1e-12)
    scores = (np.array([x, again])[..., 0] - scenarios["0"]).ravel() * np.sqrt(size)
    assert len(np.unique(scores)) == len(scores)
    assert abs(scores.var() - 1) < 4 * np.sqrt(2 / len(scores))


@pytest.mark.parametrize("pair", [*PAIRS.values(), (PLAIN, WIDER)], ids=[*PAIRS, "mixed"])
@pytest.mark.parametrize(("count", "size"), [(200, 64), (2, 2**15)])
def test_sobol_points_serve_all_the_models(pair, count, size):
    stack = stack_of(*pair)
    found = stack._coordinates()
    draws = stack._point_draws(SEED, found)
    normals = np.random.default_rng(1).standard_normal((count, found.outer))
    reflection = np.full(found.inner, found.inner**-0.5)
    x = draws.net_means(draws.scenarios_at(normals), 2, size, reflection)
    np.testing.assert_allclose(x[..., 0], x[..., 1], atol=1e-12)
    # A net is far more even than independent draws, whose mean square here would be 1 / size.
    assert 0 < np.mean((x[..., 0] - normals[:, 0]) ** 2) < 0.3 / size


def test_a_stage_is_out_of_reach_if_it_is_in_any_model():
    found = stack_of(PLAIN, nd.Model(lambda rng, n: rng.poisson(3, n), inner))._coordinates()
    assert (found.outer, found.inner) == (0, 1)
    assert found.outer_reason == "in 'model 1' outer draws from rng.poisson"


def test_tables_pair_up_row_by_row():
    rows, weights = np.arange(6.0), [1, 0, 0, 0, 2, 1]
    paths = nd.Scenarios(np.tile(10 * rows[:, None, None], (1, 2, 3)), weights=weights)
    first = nd.CompiledModel(nd.Scenarios(rows, weights=weights), lambda y, z: y[0])
    second = nd.Model(paths, lambda rng, y, k: y[:, 1, 2:].repeat(k, axis=1))
    stack = stack_of(first, second, first)
    draws = stack._draws(SEED)
    np.testing.assert_array_equal(
        draws.means(stack._table.table, 1, 1)[0].T, np.outer([1, 10, 1], rows)
    )
    x = draws.means(draws.scenarios(100), 1, 1)[0]
    assert set(map(tuple, x.tolist())) == {(0, 0, 0), (4, 40, 4), (5, 50, 5)}
    assert stack_of(first, first)._table is first.outer
    for other in (nd.Scenarios(rows), nd.Scenarios(rows[:5]), outer):
        assert stack_of(first, nd.Model(other, inner))._table is None


def test_scenarios_that_repeat_are_not_continuous():
    history = np.random.default_rng(1).standard_normal(2500)
    assert stack_of(PLAIN, COMPILED).is_continuous()
    for repeating in (lambda rng, n: rng.choice(history, n), nd.Scenarios(history)):
        assert not stack_of(PLAIN, nd.Model(repeating, inner)).is_continuous()
