import numpy as np
import pytest
from calibration.made_up import K, atom, estimate, forecast, levels

from nested_dask._calibration.error.estimate import MARGIN
from nested_dask._calibration.planning.cost_forecast import CostForecast

HELD = 100_000


def nested(factor, **hierarchy):
    """Return an estimate at K = 4 that needs ``factor`` times the scenarios that it has."""
    rmse = (factor * HELD * MARGIN) ** -0.5
    statistics = levels([0, 0, HELD], **hierarchy)
    return estimate(statistics, 2, bias=1.0 * (K < 4), method="nested", rmse=rmse)


def ordered(forecast, most_price=np.inf, draws_left=np.inf):
    """Return the scenarios ordered, by level."""
    orders = forecast.orders({}, most_price, draws_left)
    return {order.stream.key[-1]: order.stream.scenarios_before(order.blocks) for order in orders}


@pytest.mark.parametrize("outer_cost", [0.0, 6.0])
def test_a_near_target_costs_what_the_variance_says(outer_cost):
    found = CostForecast.of(nested(10), outer_cost, np.inf)
    assert found.spent == HELD * (4 + outer_cost)
    assert found.final_price == pytest.approx(10 * found.spent, rel=0.01)


@pytest.mark.parametrize("order", [1.0, 1.5])
def test_past_the_horizon_the_price_grows_at_the_order_of_the_sampler(order):
    found = CostForecast.of(nested(1600, cost_order=order), 0.0, np.inf)
    assert found.final_price == pytest.approx(16 * 100**order * found.spent, rel=0.01)


def test_a_budget_in_draws_is_turned_into_a_price():
    found = CostForecast.of(nested(10), 6.0, draws_left=4 * HELD)
    assert found.affordable == pytest.approx(10 * HELD)
    assert found.allocation.counts[2] == pytest.approx(2 * HELD)


def test_a_target_that_is_met_costs_what_was_spent():
    found = CostForecast.of(nested(0.5), 0.0, np.inf)
    assert found.final_price == found.spent


@pytest.mark.parametrize(("draws_left", "added"), [(np.inf, 49), (8 * HELD, 2), (-5, 0)])
def test_the_projection_ends_at_the_target_or_at_the_budget(draws_left, added):
    counts, draws = forecast(nested(50, cost_order=1.0), 10, mse_ratio=5).projection(draws_left)
    assert counts[2] == pytest.approx((1 + added) * HELD)
    assert draws == pytest.approx(4 * added * HELD)


@pytest.mark.parametrize(("left", "stride"), [(1.3, 1.3), (4, 2), (64, 4), (1e6, 8)])
def test_rounds_shorten_toward_the_end(left, stride):
    assert ordered(forecast(nested(left), left))[2] == pytest.approx(stride * HELD, rel=0.04)


def test_a_rival_sets_the_pace():
    found = forecast(nested(64), 64)
    assert ordered(found, most_price=2 * found.spent)[2] == pytest.approx(2 * HELD, rel=0.04)


def test_a_run_goes_on_when_only_the_allocation_thinks_it_done():
    assert ordered(forecast(nested(2), 1))[2] == pytest.approx(1.1 * HELD, rel=0.04)


def test_a_little_goes_to_the_next_level_to_check_the_bias():
    assert ordered(forecast(nested(64), 64))[3] * 8 == pytest.approx(0.02 * 3 * 4 * HELD, rel=0.04)


def test_idle_workers_run_ahead_but_not_past_the_end():
    order = forecast(nested(4), 4).orders({}, np.inf, np.inf)[0]
    assert 3 * HELD < order.stream.scenarios_before(order.ahead) < 4 * HELD


@pytest.mark.parametrize(("is_random", "share"), [(False, 1.0), (True, 0.7)])
def test_orders_keep_to_the_budget_with_room_for_a_random_cost(is_random, share):
    found, left = forecast(nested(64, cost_is_random=is_random), 64), 5 * HELD
    draws = sum(count * K[level] for level, count in ordered(found, draws_left=left).items())
    assert 0.9 * share * left < draws - found.spent <= share * left


def test_idle_workers_do_not_run_a_level_past_the_budget():
    order = forecast(nested(64), 64).orders({}, np.inf, draws_left=4 * HELD)[0]
    assert order.stream.scenarios_before(order.ahead) <= 2 * HELD


def test_scenarios_that_are_owed_are_ordered_at_once():
    assert ordered(forecast(estimate(levels([50]), rmse=0.1), 1.3))[0] >= 200


def test_a_seeming_atom_is_looked_into_before_anything_else_is_bought():
    counts = [2**14] * 4
    given = estimate(levels(counts, **atom(0.1)), rmse=1e-3)
    assert ordered(forecast(given, 64)) == pytest.approx(
        dict(enumerate(counts)) | {5: 2000}, rel=0.04
    )
