"""A model that loops over time steps gets large calls; one that is slow by the draw does not."""

import functools
import itertools
import sys

import numpy as np
import pytest

import nested_dask as nd
from nested_dask._model.array.block_sizes import block_schedule_for

STEPS = 12


def outer(rng, n):
    return rng.standard_normal(n)


def one_line(rng, y, k):
    return y[:, None] + rng.standard_normal((len(y), k))


def draws_at_each_step(rng, y, k):
    total = np.repeat(y[:, None], k, axis=1)
    for _ in range(STEPS):
        total += rng.standard_normal(total.shape) / STEPS**0.5
    return total


def draws_once_then_steps(rng, y, k):
    noise = rng.standard_normal((len(y), k))
    return y[:, None] + sum(noise / STEPS for _ in range(STEPS))


def loops_over_scenarios(rng, y, k):
    return np.vstack([draws_at_each_step(rng, own[None], k) for own in y])


def loops_over_draws(rng, y, k):
    return np.hstack([draws_at_each_step(rng, y, 1) for _ in range(k)])


@functools.cache
def table_for(k):
    return np.array([0.0 for _ in range(100)][:k])


def loops_only_at_first(rng, y, k):
    return one_line(rng, y, k) + table_for(k).sum()


def fails(rng, y, k):
    raise ValueError


def waits_in_a_loop(rng, y, k, lengths=itertools.count(20)):  # noqa: B008
    for _ in range(next(lengths)):  # As a loop that watches the clock does.
        pass
    return one_line(rng, y, k)


def has_many_steps(rng, y, k):
    return sum(draws_at_each_step(rng, y, k) for _ in range(10))


@pytest.mark.parametrize(
    ("inner", "first", "largest"),
    [
        (draws_at_each_step, 2**13, 2**17),
        (draws_once_then_steps, 2**13, 2**17),
        (functools.partial(draws_at_each_step), 2**13, 2**17),
        (has_many_steps, 2**13, 2**14),
        (loops_over_scenarios, 16, 2**16),
        (loops_over_draws, 16, 2**15),
        (one_line, 16, 2**19),
        (loops_only_at_first, 16, 2**19),
        (waits_in_a_loop, 16, 2**19),
        (fails, 16, 2**19),
    ],
)
def test_loops_on_arrays_start_blocks_large_and_any_loop_keeps_them_short(inner, first, largest):
    schedule = block_schedule_for(nd.Model(outer, inner))
    assert (schedule.first, schedule.largest) == (first, largest)


def test_a_debugger_keeps_its_trace_function():
    def debugger(frame, event, argument):
        return None

    before = sys.gettrace()
    sys.settrace(debugger)
    try:
        found, after = block_schedule_for(nd.Model(outer, draws_at_each_step)), sys.gettrace()
    finally:
        sys.settrace(before)
    assert found.first == 2**13
    assert after is debugger


def sizes_of_calls(block_draws=None, **options):
    sizes = []

    def inner(rng, y, k):
        sizes.append(len(y) * k)
        return draws_at_each_step(rng, y, k)

    model = nd.Model(outer, inner, block_draws=block_draws)
    result = nd.estimate(model, nd.Exceedance(1.5), seed=1, workers=0, progress=False, **options)
    assert abs(result.value - 0.06680720127) < 4 * result.rmse
    return result, np.array(sizes)


@pytest.mark.parametrize(
    "options",
    [
        {"rmse": 5e-4},
        {"rmse": 2e-3, "method": "ml2r"},
        {"rmse": 2e-3, "method": "adaptive"},
        {"rmse": 1e-3, "sampling": "random", "importance": True},
        {"method": nd.Plan(inner=64, samples=[4096, 1024])},
    ],
    ids=str,
)
def test_every_sampler_makes_large_calls(options):
    _, sizes = sizes_of_calls(**options)
    assert sizes.mean() > 2000  # The small calls of the checks and the pilot included.


def test_a_budget_is_kept_and_used():
    result, _ = sizes_of_calls(max_cost=50_000)
    assert 40_000 < result.cost <= 50_000


def test_block_draws_still_decides():
    _, sizes = sizes_of_calls(block_draws=256, method=nd.Plan(inner=64, samples=[256]))
    assert sizes.max() == 256
