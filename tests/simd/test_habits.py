"""What people write by habit in a compiled model: changing z, SciPy's normal law, column names."""

import math

import numpy as np
import pytest
import scipy
from scipy import special, stats
from scipy.stats import norm

import nested_dask as nd
from nested_dask._simd.frontend.snapshot import take_snapshot

ROWS = np.random.default_rng(1).standard_normal((99, 3))
PHI, WIDE = norm.cdf, norm(1, scale=2)
RATES = np.array([0.01, 0.02])


def compiled_values(function, rows=ROWS, table=None):
    model = nd.CompiledModel(nd.Scenarios(rows if table is None else table), function)
    return model._draws(np.random.SeedSequence(1)).means(rows, 1, 1)[0], model._notices()


def test_scipys_normal_law_however_it_is_reached():
    def inner(y, z):
        x, p = y[0], special.expit(y[1])
        return (
            norm.cdf(x) + stats.norm.sf(x, 1, 2) + scipy.stats.norm.pdf(x, scale=3) + PHI(y[2]),
            norm.ppf(p) + norm.isf(p, loc=x, scale=0.5) + norm.logpdf(x) + norm.cdf(1),
            WIDE.cdf(x) + WIDE.ppf(0.99) + special.ndtri(p) + special.logit(p),
            norm.cdf(y).sum(),
        )

    values, notices = compiled_values(inner)
    np.testing.assert_allclose(values, [inner(row, None) for row in ROWS], rtol=1e-12, atol=1e-13)
    assert notices == []
    assert take_snapshot(inner).portable


def test_the_normal_quantile_is_accurate_in_both_tails():
    tails = np.geomspace(1e-300, 0.5, 400)
    chances = np.concatenate([tails, 1 - tails[tails > 1e-16], [0.0, 1.0]])
    values, _ = compiled_values(lambda y, z: np.clip(norm.ppf(y[0]), -99, 99), chances[:, None])
    np.testing.assert_allclose(values, norm.ppf(chances).clip(-99, 99), rtol=1e-14, atol=1e-15)


def test_a_frozen_law_with_other_parameters_is_another_function():
    def with_law(law):
        return take_snapshot(lambda y, z: law.cdf(y)).digest

    assert with_law(norm(0, 1)) == with_law(norm(0, 1)) != with_law(norm(0, 2))


@pytest.mark.parametrize(
    "inner",
    [
        lambda y, z: stats.t.cdf(y[0], 4),
        lambda y, z: norm.rvs(),
        lambda y, z: norm(0, 2).cdf(y[0]),
        lambda y, z: special.betainc(1, 2, y[0]),
    ],
)
def test_the_rest_of_scipy_is_refused_with_what_does_compile(inner):
    with pytest.raises(nd.ModelError, match=r"test_habits.py, line \d+\). Of SciPy, only .*cdf"):
        compiled_values(inner)


@pytest.mark.parametrize("sampling", ["auto", "random"])
def test_functions_may_change_their_normals(sampling):
    def outer(g):
        g[0] += 1
        return g[0]

    def inner(y, z):
        z *= 0.2
        return y * math.exp(z[0] + z[1])

    model = nd.CompiledModel(outer, inner, inner_dim=2)
    options = {"seed": 1, "workers": 0, "progress": False, "sampling": sampling}
    result = nd.estimate(model, nd.Exceedance(2.0), rmse=2e-3, **options)
    assert abs(result.value - norm.sf(2 / math.exp(0.04) - 1)) < 4 * result.rmse
    assert model._notices() == []


def test_a_change_to_a_row_reaches_no_other_draw():
    def inner(y, z):
        y += 1
        return y.sum()

    model = nd.CompiledModel(nd.Scenarios(ROWS), inner)
    means = model._draws(np.random.SeedSequence(1)).means(ROWS.copy(), 2, 64)
    np.testing.assert_allclose(means, [ROWS.sum(axis=1) + 3] * 2, rtol=1e-12)


def test_a_change_to_a_global_array_names_the_line_and_the_cause():
    def inner(y, z):
        rates = RATES
        rates *= 2
        return rates[0]

    line = inner.__code__.co_firstlineno + 2
    with pytest.raises(nd.ModelError, match=f"changes a read-only array.*line {line}"):
        compiled_values(inner)


def test_a_tables_columns_are_read_by_name():
    table = dict(zip(["rate", "Equity", "age"], ROWS.T, strict=True))
    values, notices = compiled_values(lambda y, z: y["equity"] - y["age"] * y[0], table=table)
    np.testing.assert_allclose(values, ROWS[:, 1] - ROWS[:, 2] * ROWS[:, 0], atol=1e-14)
    assert notices == []
    with pytest.raises(nd.ModelError, match=r"no column 'equit' among .*'Equity'"):
        compiled_values(lambda y, z: y["equit"], table=table)
