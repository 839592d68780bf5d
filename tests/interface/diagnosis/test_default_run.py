"""What a study says of a run with default settings, against such runs and against formulas."""

import json

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

import nested_dask as nd

matplotlib.use("agg")

QUIET = {"seed": 1, "workers": 0, "progress": False}


def outer(rng, n):
    return rng.standard_normal((n, 4)).sum(axis=1) / 2


def inner(rng, y, k):
    """Its noise has a variance of 1, and lies along the diagonal, across a jump."""
    return y[:, None] + np.sign(rng.standard_normal((len(y), k, 6)).sum(axis=2))


PROBLEM = nd.Problem(nd.Model(outer, inner), nd.Exceedance(2.5))


@pytest.fixture(scope="module")
def diagnosis():
    return nd.diagnose(PROBLEM, rmse=4e-5, max_cost=4e6, **QUIET)


def test_the_inner_variances_show_the_gain_of_a_turn(diagnosis):
    run = diagnosis.default_run
    assert (run.outer_dim, run.inner_dim, run.outer_reason, run.inner_reason) == (4, 6, "", "")
    random, sobol, turned = (run.inner_variance[way] for way in ("random", "sobol", "turned"))
    assert abs(random.rate.value - 1) < 4 * random.rate.std_error < 0.3
    # The unit is the pilot's Var X, so one draw's variance is what the pilot found as well.
    assert random.variances[0] == pytest.approx(diagnosis.noise_ratio, rel=0.3)
    assert np.multiply(random.variances, random.inner_counts) == pytest.approx(
        random.variances[0], rel=0.3
    )
    assert 3 * turned.variances[-1] < sobol.variances[-1] < random.variances[-1] / 1.5
    assert run.inner_turned


def test_the_shift_points_at_the_tail(diagnosis):
    (shift,) = diagnosis.default_run.shifts
    assert 2 < sum(shift.mean) / 2 < 3.3
    assert sum(shift.mean) / 2 > 0.9 * np.linalg.norm(shift.mean)


def test_the_cost_is_of_the_order_of_a_whole_run_and_decides_the_verdict(diagnosis):
    whole = nd.estimate(PROBLEM, rmse=4e-5, **QUIET)
    assert 1 / 8 < diagnosis.default_run.cost / whole.cost < 3
    assert all(found.cost > 10 * whole.cost for found in diagnosis.forecasts.values())
    assert "Keep the defaults" in diagnosis.verdict
    assert "cheapest" not in diagnosis.verdict
    assert diagnosis.cost <= 4e6


def test_every_form_shows_it(diagnosis):
    for shown in (str(diagnosis), diagnosis._repr_html_()):
        for words in ("A default run", "6 random numbers", ", turned", "standard deviations"):
            assert words in shown
    run = json.loads(json.dumps(diagnosis.to_dict(), allow_nan=False))["default_run"]
    figure = diagnosis.plot()
    figure.canvas.draw()
    pyplot.close(figure)
    drawn = [list(line.get_ydata()) for line in figure.axes[6].lines]
    assert drawn == [own["variances"] for own in run["inner_variance"].values()]
    assert [bar.get_height() for bar in figure.axes[7].patches] == run["shifts"][0]["mean"]


def test_a_target_that_the_trial_meets_has_its_measured_cost():
    model = nd.Model(outer, inner, outer_cost=0)
    diagnosis = nd.diagnose(model, nd.Exceedance(1.0), rmse=1e-2, max_cost=2e6, **QUIET)
    assert diagnosis.default_run.converged
    assert (
        diagnosis.default_run.cost
        == nd.estimate(model, nd.Exceedance(1.0), rmse=1e-2, **QUIET).cost
    )
    assert "a default run took" in diagnosis.verdict


def test_numbers_out_of_reach_are_explained():
    def own_generator(rng, y, k):
        return inner(np.random.default_rng(rng.integers(2**63)), y, k)

    diagnosis = nd.diagnose(nd.Model(outer, own_generator), nd.Cdf(1), max_cost=4e5, **QUIET)
    run = diagnosis.default_run
    assert (run.inner_dim, list(run.inner_variance)) == (0, ["random"])
    assert f"cannot choose their random numbers, as {run.inner_reason}" in " ".join(
        str(diagnosis).split()
    )


def test_the_least_budget_leaves_no_trial_and_says_so():
    diagnosis = nd.diagnose(PROBLEM, max_cost=2e4, **QUIET)
    assert (diagnosis.default_run.spent, diagnosis.default_run.cost) == (0, None)
    assert "none, or too short" in str(diagnosis)
    assert diagnosis.cost <= 2e4


def test_a_quantity_that_the_trial_did_not_aim_for_gets_no_cost():
    quantities = {"a": nd.Cdf(0), "b": nd.Expectation(np.cos)}
    diagnosis = nd.diagnose(PROBLEM.model, quantities, rmse={"a": 1e-3}, max_cost=1e6, **QUIET)
    assert diagnosis.default_run.rmse == {"a": 1e-3}
    assert "For an rmse of 0.001 a default run" in diagnosis["a"].verdict
    assert "was not projected" in diagnosis["b"].verdict
