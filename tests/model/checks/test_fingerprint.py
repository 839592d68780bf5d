import json
import time

import numpy as np
import pytest

import nested_dask as nd
from nested_dask._model.checks import function_bands, model_stages
from nested_dask._model.checks.fingerprint import differences, fingerprint

OUTER = ["the model's outer function gives different values"]
INNER = ["the model's inner function gives different values"]
FUNCTION = ["the function f of the quantity gives different values"]


def normal(rng, n):
    return rng.standard_normal(n)


def problem_of(formula=np.add, quantity=None, outer=normal, **options):
    def inner(rng, y, k):
        return formula(y[:, None], rng.standard_normal((len(y), k)))

    return nd.Problem(nd.Model(outer, inner, **options), quantity or nd.Exceedance(1.5))


def changes(before, after):
    stored = json.loads(json.dumps(fingerprint(before), allow_nan=False))
    assert differences(stored, before) == []
    return differences(stored, after)


@pytest.fixture
def shallow(monkeypatch):
    monkeypatch.setattr(model_stages, "SIZES", model_stages.SIZES[:4])


def stack(*entries):
    return np.stack(entries, axis=-1)


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (lambda y, z: (y + z) / 3, lambda y, z: z / 3 + y / 3),
        (lambda y, z: 1e9 + y + z, lambda y, z: z + y + 1e9),
        (lambda y, z: 1e-12 * (y + z), lambda y, z: y / 1e12 + z / 1e12),
        (lambda y, z: np.exp(3 * y + 3 * z), lambda y, z: (np.exp(y) * np.exp(z)) ** 3),
        (lambda y, z: 0 * z + 0.1 + 0.2, lambda y, z: 0 * z + 0.3),
        (lambda y, z: np.maximum(y + z - 5, 0), lambda y, z: np.maximum(z - 5 + y, 0)),
    ],
)
def test_reordered_arithmetic_is_the_same_model(before, after):
    assert changes(problem_of(before), problem_of(after)) == []


@pytest.mark.usefixtures("shallow")
@pytest.mark.parametrize(
    ("before", "after"),
    [
        (np.add, lambda y, z: y + 1.0001 * z),
        (np.add, np.subtract),
        (np.add, lambda y, z: 2 * (y + z)),
        (np.add, lambda y, z: (y + z)[..., None]),
        (lambda y, z: 1e9 + 1 + y + z, lambda y, z: 1e9 + 2 + y + z),
        (lambda y, z: 1e9 + 1 + 0 * z, lambda y, z: 1e9 + 2 + 0 * z),
        (lambda y, z: 1e-12 + 0 * z, lambda y, z: 2e-12 + 0 * z),
        (lambda y, z: 0 * z, lambda y, z: 1e-12 + 0 * z),
        (lambda y, z: 1e-12 * (y + z), lambda y, z: 1e-12 * y + 2e-12 * z),
        (lambda y, z: stack(1e30 * z, 1e-30 * z), lambda y, z: stack(1e30 * z, 1.001e-30 * z)),
        (lambda y, z: stack(y + z, y - z), lambda y, z: stack(y - z, y + z)),
    ],
)
def test_an_edited_inner_function_is_named_at_any_scale(before, after):
    assert changes(problem_of(before), problem_of(after)) == INNER


@pytest.mark.parametrize(
    "edited", [lambda y, z: np.minimum(y, 3.8) + z, lambda y, z: y + np.maximum(z, -4)]
)
def test_an_edit_that_matters_once_in_ten_thousand_is_seen(edited, monkeypatch):
    monkeypatch.setattr(model_stages, "WALL_SECONDS", 600)
    assert changes(problem_of(), problem_of(edited)) == INNER


@pytest.mark.usefixtures("shallow")
@pytest.mark.parametrize(
    "outer",
    [
        lambda rng, n, p: p + rng.standard_normal(n),
        lambda rng, n, p: rng.choice(["up", "down"], n, p=[p, 1 - p]),
        lambda rng, n, p: np.array([(x, "a") for x in p * rng.random(n)], "f8,U1"),
        lambda rng, n, p: p * 1j * rng.random((n, 2, 2)),
        lambda rng, n, p: np.datetime64("2030-01-01") + rng.poisson(p, n),
    ],
)
def test_an_edited_outer_function_is_named_whatever_its_dtype(outer):
    def problem(p):
        model = nd.Model(lambda rng, n: outer(rng, n, p), lambda rng, y, k: rng.random((len(y), k)))
        return nd.Problem(model, nd.Exceedance(0.5))

    assert changes(problem(0.5), problem(0.6)) == OUTER


@pytest.mark.usefixtures("shallow")
def test_outer_cost_counts_and_block_draws_does_not():
    assert changes(problem_of(), problem_of(block_draws=5)) == []
    assert changes(problem_of(), problem_of(outer_cost=3)) == ["outer_cost was 1.0 and is now 3.0"]


@pytest.mark.usefixtures("shallow")
def test_one_cell_of_a_scenario_table_counts():
    def problem(table):
        return problem_of(lambda y, z: y[..., 0] + z, outer=nd.Scenarios(table))

    table = np.arange(1e6)
    edited = np.where(table == 777_777, 0.0, table)
    assert changes(problem(table), problem(table.astype(int))) == []
    assert changes(problem(table), problem(edited)) == ["the scenario table has different contents"]
    assert changes(problem(table), problem_of()) == ["outer is no longer a scenario table"]


@pytest.mark.usefixtures("shallow")
def test_another_kind_of_model_is_named():
    model = nd.CompiledModel(lambda g: g[0], lambda y, z: y + z[0])
    assert changes(problem_of(), nd.Problem(model, nd.Exceedance(1.5))) == [
        "the kind of model was Model and is now CompiledModel"
    ]


@pytest.mark.usefixtures("shallow")
@pytest.mark.parametrize(
    ("before", "after", "words"),
    [
        (nd.Exceedance(1.5), nd.Exceedance(1.6), "was 1.5 and is now 1.6"),
        (nd.Exceedance(1e9 + 1), nd.Exceedance(1e9 + 2), "is now 1000000002"),
        (nd.Exceedance(1.5), nd.Cdf(1.5), "was Exceedance and is now Cdf"),
        (nd.Cdf([0, 1, 2]), nd.Cdf([0, 1, 3]), "[2] of the quantity was 2.0 and is now 3.0"),
        (nd.Cdf(range(50)), nd.Cdf(range(51)), "was 50 values and is now 51 values"),
        ({"var": nd.Quantile(0.99)}, {"var": nd.Quantile(0.995)}, "quantity 'var' was 0.99"),
        ({"a": nd.Cdf(0)}, {"a": nd.Cdf(0), "b": nd.Cdf(1)}, "are now ['a', 'b']"),
        (nd.Cdf(0), {"a": nd.Cdf(0)}, "were a single unnamed one"),
    ],
)
def test_an_edited_quantity_is_named(before, after, words):
    (change,) = changes(problem_of(quantity=before), problem_of(quantity=after))
    assert words in change


def only_positive(scale):
    def f(x):
        if (x <= 0).any():
            raise ValueError("x must be positive")
        return scale * np.log(x)

    return f


@pytest.mark.usefixtures("shallow")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        (lambda x: np.cos(x) ** 2 / 3, lambda x: (1 - np.sin(x) ** 2) / 3, []),
        (lambda x: x > 1.5, lambda x: 2 * x / 3 > 1, []),
        (np.cos, np.sin, FUNCTION),
        (lambda x: x > 2.326348, lambda x: x > 2.32635, FUNCTION),
        (lambda x: np.minimum(x, 40), lambda x: np.minimum(x, 50), FUNCTION),
        (np.exp, lambda x: np.exp(x) + 1e-2 * (abs(x) < 1), FUNCTION),
        (lambda x: 1e9 + 1 + np.log(x), lambda x: 1e9 + 2 + np.log(x), FUNCTION),
        (lambda x: 1e-12 * np.sqrt(x), lambda x: 2e-12 * np.sqrt(x), FUNCTION),
        (only_positive(1), only_positive(1.001), FUNCTION),
        (np.cos, lambda x: stack(np.cos(x), x), FUNCTION),
    ],
)
def test_f_is_known_by_what_it_does_also_beyond_the_range_of_x(before, after, expected):
    problems = [problem_of(quantity=nd.Expectation(f)) for f in (before, after)]
    assert changes(*problems) == expected


@pytest.mark.usefixtures("shallow")
def test_the_fingerprint_of_a_long_vector_is_small_and_sees_one_entry():
    def problem(last=1.0, f=lambda x: x.max(axis=1)):
        loadings = np.append(np.ones(199), last)
        return problem_of(lambda y, z: (y + z)[..., None] * loadings, nd.Expectation(f))

    assert len(json.dumps(fingerprint(problem()))) < 4000
    assert changes(problem(), problem(last=1.001)) == INNER
    assert changes(problem(), problem(f=lambda x: x[:, :-1].max(axis=1))) == FUNCTION


def test_a_slow_model_is_probed_lightly_and_compared_as_far(monkeypatch):
    monkeypatch.setattr(model_stages, "WALL_SECONDS", 0.05)
    drawn = []

    def slow(y, z):
        drawn.append(z.size)
        time.sleep(1e-3 * z.size)
        return y + z

    stored = fingerprint(problem_of(slow))
    assert sum(drawn) < 20
    assert differences(stored, problem_of()) == []
    assert differences(stored, problem_of(np.subtract)) == INNER


def test_a_model_that_fails_rarely_can_be_mended_and_still_match():
    broken = problem_of(lambda y, z: np.where(y > 3.5, np.nan, y + z))
    assert changes(broken, problem_of()) == []
    with pytest.raises(nd.ModelError, match="inner returned NaN"):
        differences(fingerprint(problem_of()), broken)


@pytest.mark.usefixtures("shallow")
def test_a_slow_f_is_probed_lightly(monkeypatch):
    monkeypatch.setattr(function_bands, "SLOW_SECONDS", (0.002, 0.002))
    counts = []

    def slow(x):
        counts.append(len(x))
        time.sleep(2e-4 * len(x))
        return np.cos(x)

    stored = fingerprint(problem_of(quantity=nd.Expectation(slow)))
    assert sum(counts) < 400
    assert differences(stored, problem_of(quantity=nd.Expectation(np.cos))) == []
    assert differences(stored, problem_of(quantity=nd.Expectation(np.sin))) == FUNCTION


@pytest.mark.usefixtures("shallow")
def test_the_order_of_a_dict_of_quantities_does_not_count():
    a, b = nd.Cdf(0), nd.Expectation(np.cos)
    before, after = problem_of(quantity={"a": a, "b": b}), problem_of(quantity={"b": b, "a": a})
    assert changes(before, after) == []
