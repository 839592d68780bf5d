"""Views, arithmetic and contributions of a fixed table, whose answers are plain sums."""

import numpy as np
import pytest
from model.quantities.desks import assert_right, run
from validation.books import total

import nested_dask as nd
from nested_dask._model.quantities.table.averages import measure_on
from nested_dask._model.quantities.table.measure import RowMeans

ROWS = np.random.default_rng(3).standard_normal((200, 3)) * [1, 2, 3]
WEIGHTS = np.random.default_rng(4).integers(0, 4, 200)


def noisy(rng, y, k):
    return y[:, None] + rng.standard_normal((len(y), k, 1)) * [2, 0.5, 0]


def asked_of(rows):
    """Quantities and their values. Each level falls within a row, of which a part then counts."""
    ordered, count = rows[np.argsort(total(rows))], len(rows)
    tail = 0.0425 * count
    upper, lower = (
        np.clip(tail - np.arange(count)[::-1], 0, 1),
        np.clip(tail - np.arange(count), 0, 1),
    )
    var, es = nd.Quantile(0.9575, of=total), nd.ExpectedShortfall(0.9575, of=total)
    low = nd.ExpectedShortfall(0.0425, tail="lower", of=total)
    at_var, shares = ordered[-1 - int(tail)], upper @ ordered / tail
    return {
        "profile": (nd.Quantile(0.9575, of=[0, 1, 2]), np.sort(rows, axis=0)[-1 - int(tail)]),
        "lower": (low, lower @ total(ordered) / tail),
        "capital": (var - nd.Expectation(total), at_var.sum() - total(rows).mean()),
        "ratio": (es / var, shares.sum() / at_var.sum()),
        "to es": (nd.Contributions(es), shares),
        "to var": (nd.Contributions(var), at_var),
        "to lower": (nd.Contributions(low), lower @ ordered / tail),
        "evppi": (
            nd.ValueOfInformation(of=lambda x: np.stack([x, 2 * x], axis=1)),
            np.array([1, 2]) * (rows.max(axis=1).mean() - rows.mean(axis=0).max()),
        ),
    }


def measures(x, weights):
    asked = {name: own for name, (own, _) in asked_of(ROWS).items()}
    quantities = nd.Problem(nd.Model(nd.Scenarios(ROWS), noisy), asked).quantities
    table = RowMeans(x, x, weights / weights.max(), x)
    return {name: measure_on(own, table, None) for name, own in quantities.items()}


def test_a_weight_counts_as_so_many_rows():
    found = measures(ROWS, WEIGHTS)
    for name, (_, truth) in asked_of(ROWS.repeat(WEIGHTS, axis=0)).items():
        assert found[name].value == pytest.approx(truth, rel=1e-10), name


def test_revaluing_some_rows_gives_the_value_of_the_changed_table():
    rows, moved = np.arange(0, 200, 7), ROWS.copy()
    moved[rows] += 3 * np.random.default_rng(5).standard_normal((len(rows), 3))
    before, after = measures(ROWS, WEIGHTS), measures(moved, WEIGHTS)
    for name in before.keys() - {"evppi"}:  # That keeps to the decision that was best.
        assert before[name].revaluation(rows)(moved[rows])[0] == pytest.approx(after[name].value)


@pytest.mark.parametrize("name", ["capital", "ratio", "to es", "to var"])
def test_the_table_error_is_the_scatter_over_other_tables(name):
    quantity = nd.Problem(nd.Model(nd.Scenarios(ROWS), noisy), asked_of(ROWS)[name][0]).quantities[
        ""
    ]
    tables = np.random.default_rng(6).standard_normal((60, 2000, 3)) * [1, 2, 3]
    found = [measure_on(quantity, RowMeans(x, x, np.ones(2000), x), None) for x in tables]
    stated = np.sqrt(np.mean([own.table_error() ** 2 for own in found], axis=0))
    # 60 tables give a scatter to 9%.
    assert np.std([own.value for own in found], axis=0) / stated == pytest.approx(1, abs=0.3)


def test_a_run_on_the_table_finds_each():
    asked = asked_of(ROWS)
    model = nd.Model(nd.Scenarios(ROWS), noisy, names=["rates", "credit", "equity"])
    result = run(model, {name: own for name, (own, _) in asked.items()}, rmse=0.02)
    assert result.sampling == "table"
    for name, (_, truth) in asked.items():
        assert_right(result[name], truth, 0.02)
    assert result._state.estimate.quantities["to es"].names == ["rates", "credit", "equity"]
    assert result._state.estimate.quantities["lower"].kind == "ExpectedShortfall"


def test_a_divisor_of_zero_is_refused():
    model = nd.Model(nd.Scenarios(ROWS - ROWS.mean(axis=0)), noisy)
    with pytest.raises(nd.InputError, match=r"divisor in .* cannot be told from zero"):
        run(model, nd.Quantile(0.9, of=1) / nd.Expectation(of=0), rmse=0.01)
