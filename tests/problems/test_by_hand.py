"""The estimators that scripts/benchmark compares with must solve the same problems."""

import numpy as np
import pytest
from benchmarks import by_hand

import nested_dask as nd

TARGETS = {"gaussian": 1e-3, "option-book": 1e-3, "annuity": 4e-4, "put-on-call": 4e-3}


@pytest.mark.parametrize(("name", "rmse"), TARGETS.items())
def test_the_sobol_estimator_finds_the_truth(name, rmse):
    value, _ = by_hand.sobol_estimate(by_hand.MODELS[name], rmse, seed=1)
    assert abs(value - nd.problems.get(name).truth) < 4 * rmse


def test_the_regression_finds_the_truth_where_x_is_a_polynomial():
    values = [by_hand.regression_estimate(by_hand.MODELS["gaussian"], 2**17, s) for s in range(16)]
    assert abs(np.mean(values) - nd.problems.get("gaussian").truth) < 4 * np.std(values) / 16**0.5
