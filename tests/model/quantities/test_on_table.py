"""Quantities of a fixed table, against sums and sorts that are written out here."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm
from validation.random_tables import exact_tail

import nested_dask as nd
from nested_dask._model.quantities.table.averages import measure_on
from nested_dask._model.quantities.table.measure import RowMeans

QUANTITIES = [
    nd.Quantile([0.25, 0.9]),
    nd.ExpectedShortfall([0.5, 0.9]),
    nd.Exceedance([1.5, -0.5]),
    nd.Cdf([0.0, 2.0]),
    nd.Expectation(np.abs),
]
ROWS = st.lists(st.tuples(st.integers(-4, 4), st.integers(0, 3), st.integers(-4, 4)), max_size=30)


def measure(quantity, x, weights=None, perturbed=None, scenarios=None):
    weights = np.ones(len(x)) if weights is None else weights / weights.max()
    table = RowMeans(x, x if perturbed is None else perturbed, weights, scenarios)
    return measure_on(quantity, table, None)


def columns(rows):
    return np.array([(0, 1, 0), *rows], float).T.copy()


@pytest.mark.parametrize(
    ("rows", "level", "var", "shortfall"),
    [
        (1000, 0.995, 2.5426988, 2.8748394),
        (250, 0.975, 1.9431338, 2.3217187),
        (10_000, 0.995, 2.5723867, 2.8903951),
    ],
)
def test_normal_quantiles_have_their_known_values(rows, level, var, shortfall):
    x = norm.ppf((np.arange(rows) + 0.5) / rows)
    assert measure(nd.Quantile(level), x).value == pytest.approx([var], abs=1e-7)
    assert measure(nd.ExpectedShortfall(level), x).value == pytest.approx([shortfall], abs=1e-7)


@given(ROWS, st.sampled_from([0.1, 0.25, 0.5, 0.6, 0.9, 0.995]))
def test_ties_weights_and_levels_on_a_row_are_exact(rows, level):
    x, weights, _ = columns(rows)
    found = [
        measure(kind(level), x, weights).value[0] for kind in (nd.Quantile, nd.ExpectedShortfall)
    ]
    assert found == pytest.approx(exact_tail(x, weights, level))


@pytest.mark.parametrize("quantity", QUANTITIES, ids=repr)
@given(rows=ROWS, step=st.integers(1, 5))
def test_a_revaluation_is_the_value_of_the_changed_table(quantity, rows, step):
    x, weights, moved = columns(rows)
    some, changed = np.arange(0, len(x), step), x.copy()
    changed[some] = moved[some]
    found = measure(quantity, x, weights).revaluation(some)(moved[some])[0]
    assert found == pytest.approx(measure(quantity, changed, weights).value, abs=1e-12)


@pytest.mark.parametrize("quantity", QUANTITIES, ids=repr)
def test_a_row_that_would_change_an_entry_is_said_to(quantity):
    rng = np.random.default_rng(1)
    x, moved = rng.standard_normal((2, 37)) * 2
    own = measure(quantity, x, perturbed=x + 0.1 * rng.standard_normal(37))
    changes = own.changes(np.arange(37), moved, np.ones(len(own.value)))
    exact = [
        np.abs(own.revaluation(np.array([i]))(moved[[i]])[0] - own.value).max() for i in range(37)
    ]
    assert (changes >= np.array(exact) / 3 - 1e-12).all()
    assert changes.sum() <= 5 * sum(exact)


@pytest.mark.parametrize("quantity", QUANTITIES, ids=repr)
@pytest.mark.parametrize("tilt", [0.0, 0.5])
def test_the_table_error_is_the_scatter_over_other_tables(quantity, tilt):
    rng, tables = np.random.default_rng(2), 200
    found = [measure(quantity, x, np.exp(-tilt * x)) for x in rng.normal(tilt, 1, (tables, 2000))]
    stated = np.sqrt(np.mean([own.table_error() ** 2 for own in found], axis=0))
    scatter = np.std([own.value for own in found], axis=0)
    assert scatter / stated == pytest.approx(1, abs=4 / np.sqrt(2 * tables))


@pytest.mark.parametrize("level", [0.005, 0.995])
def test_a_quantile_that_is_the_last_row_has_about_that_row_s_table_error(level):
    tables = np.random.default_rng(2).standard_normal((200, 100))
    found = [measure(nd.Quantile(level), x) for x in tables]
    stated = np.sqrt(np.mean([own.table_error() ** 2 for own in found]))
    assert 0.5 < stated / np.std([own.value for own in found]) < 2


@pytest.mark.parametrize("has_ties", [False, True])
def test_rows_near_a_threshold_are_unresolved_only_if_they_may_be_tied(has_ties):
    rng = np.random.default_rng(3)
    y = rng.standard_normal((20_000, 1))
    y = np.round(y * 4) / 4 if has_ties else y
    x, perturbed = y[:, 0] + 0.1 * rng.standard_normal((2, len(y))).cumsum(axis=0)
    own = measure(nd.Exceedance(1.05), x, perturbed=perturbed, scenarios=y)
    unresolved = own.revaluation(np.arange(len(x)))(perturbed)[1]
    if has_ties:
        assert unresolved > abs(own.value - (y > 1.05).mean()) > 0.01
    else:
        assert unresolved < 0.002
