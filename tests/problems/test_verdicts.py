"""scripts/validate must fail what is wrong, and pass what is only unlucky."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from validation import __main__ as command
from validation import accuracy, cases
from validation.cases import Case
from validation.session import Session
from validation.trials import Outcome, Pooled, Run, run_case

import nested_dask as nd


def normal_outcome(rng, seeds, spreads):
    """Return runs that state an error of 1, and have these."""
    errors = rng.standard_normal((seeds, len(spreads))) * spreads
    runs = [Run(row, np.abs(row) < 1.96, 0, 100, 0.0, True, "") for row in errors]
    return Outcome(Case("gaussian", 1.0), runs, [])


@pytest.mark.parametrize("seeds", [3, 30, 200])
def test_sound_cases_seldom_miss_whatever_their_seeds(seeds):
    rng = np.random.default_rng(seeds)
    assert sum(bool(normal_outcome(rng, seeds, [1.0] * 4).misses()) for _ in range(100)) <= 2


def test_one_bad_entry_misses():
    rng = np.random.default_rng(1)
    assert "error" in normal_outcome(rng, 200, [0.1, 1.4, 0.1]).misses()
    assert normal_outcome(rng, 200, [1.6]).misses() == ["error", "coverage"]


def test_pooling_shows_an_error_that_no_case_does_and_easy_entries_do_not_hide_it():
    rng = np.random.default_rng(2)
    pooled = Pooled.of([normal_outcome(rng, 3, [1.15, 0.1]) for _ in range(600)])
    assert pooled.error == pytest.approx(1.15, abs=4 * pooled.error_spread)
    assert pooled.error_spread == pytest.approx(1.15 / np.sqrt(2 * 1800), rel=0.2)
    assert pooled.misses(2.5) == ["error"]


@pytest.fixture
def gaussian_with(monkeypatch):
    def change(**fields):
        changed = replace(nd.problems.get("gaussian"), **fields)
        monkeypatch.setattr(cases, "problem", lambda name: changed)

    return change


def test_each_quantity_of_a_dict_is_judged(gaussian_with):
    asked = {"right": nd.Cdf([0.0, 9.0]), "wrong": nd.Exceedance(0.0)}
    gaussian_with(quantity=asked, truth={"right": np.array([0.5, 1.0]), "wrong": 0.8})
    outcome = run_case(Case("gaussian", 0.02), 3)
    assert outcome.errors.mean(axis=0) == pytest.approx([0, 0, -15], abs=3)
    assert "error" in outcome.misses()


def test_runs_that_raise_or_stop_short_are_misses(gaussian_with):
    assert run_case(Case("gaussian", 1e-5, max_cost=1e4), 2).misses() == ["2 did not converge"]
    gaussian_with(quantity=nd.Expectation(np.sqrt))
    (miss,) = run_case(Case("gaussian", 0.02), 2).misses()
    assert miss.startswith("2 raised ModelError")


def test_a_wrong_truth_is_confirmed_on_fresh_seeds(gaussian_with, monkeypatch, capsys):
    gaussian_with(truth=0.2)
    monkeypatch.setattr("validation.session.FRESH_DRAWS", 1)
    monkeypatch.setattr("validation.session.FEWEST_FRESH_SEEDS", 5)
    with ThreadPoolExecutor(1) as pool:
        session = Session(pool, ["gaussian"], 2, None, range(0))
        accuracy.auto(session)
    assert {"all: error", "gaussian: error", "gaussian: coverage"} <= set(session.misses)
    assert "on fresh seeds" in capsys.readouterr().out


def test_a_case_that_does_not_exist_is_an_error():
    result = CliRunner().invoke(command.main, ["auto", "--case", "gausian", "--jobs", "1"])
    assert result.exit_code == 2
    assert "no case" in result.output
