"""Fixed plans on F = Y + 2 Z, where the mean of K draws is normal with variance 1 + 4/K."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import nested_dask as nd
from nested_dask._statistics import estimators
from nested_dask.theory import extrapolation_weights

ERRORS = 4.0
QUANTITIES = {"smooth": nd.Expectation(np.cos), "indicator": nd.Exceedance(1.5)}
EXACT = {
    "smooth": lambda k: math.exp(-(1 + 4 / k) / 2),
    "indicator": lambda k: norm.sf(1.5 / math.sqrt(1 + 4 / k)),
}


def run(plan):
    model = nd.problems.get("cosine").model
    return nd.estimate(model, QUANTITIES, method=plan, seed=5, workers=0, progress=False)


def exact_value(name, plan):
    means = [EXACT[name](k) for k in plan.inner_counts]
    if plan.weights == "mlmc":
        return means[-1]
    # Extrapolation to h = 0 by a polynomial in h^alpha, with no use of the weights' formula.
    steps = np.array(plan.inner_counts, dtype=float) ** -plan.alpha
    return np.polyfit(steps, means, len(means) - 1)[-1]


def misses(result, name, plan):
    """Return the distance from the exact mean of the estimator, in standard errors."""
    return abs(result[name].value - exact_value(name, plan)) / result[name].std_error


def three_levels(**settings):
    return nd.Plan(inner=1, samples=[300_000, 200_000, 100_000], **settings)


@pytest.mark.parametrize("antithetic", [False, True])
@pytest.mark.parametrize("root", [2, 3, 5])
@pytest.mark.parametrize(("weights", "alpha"), [("mlmc", 1.0), ("ml2r", 1.0), ("ml2r", 0.5)])
def test_levels_and_their_weighted_sum_have_the_exact_means(weights, alpha, root, antithetic):
    plan = three_levels(root=root, weights=weights, alpha=alpha, antithetic=antithetic)
    result = run(plan)
    assert result.cost == np.dot(plan.samples, plan.inner_counts)
    for name, exact in EXACT.items():
        levels = result[name].levels
        assert [(v.inner_count, v.samples) for v in levels] == list(
            zip(plan.inner_counts, plan.samples, strict=True)
        )
        means = np.diff([0, *map(exact, plan.inner_counts)])
        for level, mean in zip(levels, means, strict=True):
            assert abs(level.mean - mean) < ERRORS * math.sqrt(level.variance / level.samples)
        noise = math.sqrt(sum(v.weight**2 * v.variance / v.samples for v in levels))
        assert result[name].std_error == pytest.approx(noise, rel=0.01)
        assert misses(result, name, plan) < ERRORS


@pytest.mark.parametrize("inner", [1, 3, 16])
def test_one_level_is_the_plain_nested_estimator(inner):
    plan = nd.Plan(inner=inner, samples=[200_000], weights="mlmc")
    result = run(plan)
    for name, exact in EXACT.items():
        assert misses(result, name, plan) < ERRORS
        assert abs(result[name].value - exact(math.inf)) > ERRORS * result[name].std_error


@pytest.mark.parametrize(
    "wrong",
    [
        pytest.param(lambda right, depth, root, alpha: np.ones(depth), id="none"),
        pytest.param(lambda right, depth, root, alpha: right(depth, root + 1, alpha), id="root"),
        pytest.param(lambda right, depth, root, alpha: right(depth, root, alpha / 2), id="alpha"),
        pytest.param(lambda right, *hierarchy: extrapolation_weights(*hierarchy), id="not summed"),
    ],
)
def test_wrong_weights_fail_the_same_check(wrong, monkeypatch):
    right = estimators.level_weights
    monkeypatch.setattr(estimators, "level_weights", lambda *hierarchy: wrong(right, *hierarchy))
    plan = three_levels()
    result = run(plan)
    assert all(misses(result, name, plan) > ERRORS for name in EXACT)
