"""The numbers behind a result, as a DataFrame and as CSV."""

import csv
import io

import numpy as np
import pandas
import pytest
from scipy import stats

import nested_dask as nd
from nested_dask._interface.cli.main import run_command
from nested_dask._interface.results.spreadsheets import as_csv

ASKED = {"=1+1": nd.Quantile([0.9, 0.99]), 'tail, "far"': nd.Exceedance(1.5)}
PARTS = ("estimates", "curves", "levels", "history")


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    store, model = tmp_path_factory.mktemp("tables"), nd.problems.get("gaussian").model
    options = {"seed": 1, "workers": 0, "progress": False}
    return str(store), nd.estimate(model, ASKED, rmse={"=1+1": 0.02}, store=store, **options)


def test_the_estimates_have_a_row_for_each_entry(stored):
    frame, var = stored[1].to_frame(), stored[1]["=1+1"]
    assert frame["quantity"].tolist() == ["=1+1", "=1+1", 'tail, "far"']
    assert frame["entry"].tolist() == ["VaR 90%", "VaR 99%", "P(X > 1.5)"]
    own = var.to_frame()
    for name in ("value", "rmse", "std_error", "bias"):
        np.testing.assert_array_equal(own[name], getattr(var, name))
    np.testing.assert_array_equal(own[["low", "high"]].T, var.interval())
    np.testing.assert_array_equal(frame["target"], [0.02, 0.02, np.nan])


def test_a_curve_is_the_distribution_within_its_band(stored):
    curve = stored[1].to_frame("curves")
    assert set(zip(curve["quantity"], curve["kind"], strict=True)) == {("=1+1", "cdf")}
    assert len(curve) > 10
    assert (abs(curve["value"] - stats.norm.cdf(curve["x"])) < 4 * curve["rmse"]).all()
    assert curve["value"].between(curve["low"], curve["high"]).all()
    assert stored[1]['tail, "far"'].to_frame("curves").columns.equals(curve.columns)


def test_the_levels_add_up_to_the_value_and_the_history_ends_at_it(stored):
    tail = stored[1]['tail, "far"']
    levels = tail.to_frame("levels").query("weight != 0")
    assert levels["weight"] @ levels["mean"] == pytest.approx(tail.value)
    assert tail.to_frame("history").iloc[-1][["cost", "value"]].tolist() == [tail.cost, tail.value]


@pytest.mark.parametrize("part", PARTS)
def test_the_command_gives_every_digit_and_no_formula(stored, part, capsys, tmp_path):
    assert run_command(["table", stored[0], "--part", part]) == 0
    text = capsys.readouterr().out
    read = pandas.read_csv(io.BytesIO(text.encode()), engine="pyarrow")
    expected = stored[1].to_frame(part).replace({"=1+1": "'=1+1", np.inf: np.nan})
    pandas.testing.assert_frame_equal(read, expected, check_exact=True)
    assert run_command(["table", stored[0], "--part", part, "-o", str(tmp_path / "a.csv")]) == 0
    assert (tmp_path / "a.csv").read_text(encoding="utf-8-sig") == text


def test_only_text_is_kept_from_being_a_formula():
    cells = ["-200bp", " @SUM(A1)", "\t+1", "a\r=1", "vol +1", -2.5, -3, np.float64(-0.1)]
    _, row = csv.reader(io.StringIO(as_csv(["name"], [cells])))
    assert row == ["'-200bp", "' @SUM(A1)", "'\t+1", "a\\r=1", "vol +1", "-2.5", "-3", "-0.1"]


def test_bad_input_is_named(stored, capsys, tmp_path):
    with pytest.raises(nd.InputError, match="did you mean 'curves'"):
        stored[1].to_frame("curve")
    for output, words in (("a.xlsx", "must name a .csv file"), ("no/a.csv", "cannot write")):
        assert run_command(["table", stored[0], "--output", str(tmp_path / output)]) == 2
        assert words in capsys.readouterr().err
