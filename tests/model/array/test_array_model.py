import os
import pickle
import platform
import subprocess
import sys
import tracemalloc
from decimal import Decimal
from fractions import Fraction

import cloudpickle
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import nested_dask as nd
from nested_dask._model.array.draws import PIECE
from nested_dask._model.base import Fault


def normal(rng, n):
    return rng.standard_normal(n)


def numbered(rng, n):
    return np.arange(n, dtype=float)


def noisy(rng, y, k):
    return y[:, None] + rng.standard_normal((len(y), k))


def draws_of(inner, outer=numbered, seed=1):
    return nd.Model(outer, inner)._draws(np.random.SeedSequence(seed))


def means_of(inner, n=3, groups=2, size=2, outer=numbered, seed=1):
    draws = draws_of(inner, outer, seed)
    return draws.means(draws.scenarios(n), groups, size)


def fault_of(inner, **options):
    with pytest.raises(Fault) as caught:
        means_of(inner, **options)
    return caught.value


SHAPES = [
    (1, 1, 1),
    (8192, 3, 1),
    (5000, 2, 2),
    (4099, 2, 4),
    (700, 5, 8),
    (300, 3, 37),
    (3, 8, 5000),
    (2, 40_000, 1),
    (2, 2, PIECE),
    (2, 3, 2 * PIECE + 5),
]


@pytest.mark.parametrize("trailing", [(), (1,), (3,)])
@pytest.mark.parametrize(("n", "groups", "size"), SHAPES)
def test_each_draw_goes_to_exactly_one_mean_of_its_scenario(n, groups, size, trailing):
    seen = [[] for _ in range(n)]

    def inner(rng, y, k):
        values = rng.standard_normal((len(y), k, *trailing))
        for row, drawn in zip(y.astype(int), values, strict=True):
            seen[row].append(drawn)
        return values

    means = means_of(inner, n, groups, size)
    drawn = np.array([np.concatenate(parts) for parts in seen])
    expected = drawn.reshape(n, groups, size, *trailing).mean(axis=2).swapaxes(0, 1)
    assert means.shape == (groups, n, *trailing)
    assert means.flags.c_contiguous
    np.testing.assert_allclose(means, expected, rtol=0, atol=1e-13)


@given(
    st.floats(allow_nan=False, allow_infinity=False),
    st.sampled_from([1, 2, 3, 4, 7, 8, 49, 64, 1001, 3 * PIECE + 1]),
    st.sampled_from([(), (2,)]),
)
def test_the_mean_of_identical_values_is_that_value(value, size, trailing):
    means = means_of(lambda rng, y, k: np.full((len(y), k, *trailing), value), size=size)
    assert (means == value).all()


@pytest.mark.parametrize("size", [3, 64, 10_000, 5 * PIECE])
def test_an_offset_costs_no_more_than_its_own_rounding(size):
    def on_grid(rng, y, k):
        return np.round(rng.standard_normal((len(y), k)) * 2**20) / 2**20

    shifted = means_of(lambda rng, y, k: 1e9 + on_grid(rng, y, k), size=size)
    assert np.abs((shifted - 1e9) - means_of(on_grid, size=size)).max() <= 2 * np.spacing(1e9)


def test_a_seed_fixes_the_bits_also_after_pickling():
    model = nd.Model(normal, noisy)

    def sample(model, seed):
        draws = model._draws(np.random.SeedSequence(seed))
        return draws.means(draws.scenarios(999), 2, 33)

    assert (sample(model, 1) == sample(pickle.loads(cloudpickle.dumps(model)), 1)).all()
    assert (sample(model, 1) != sample(model, 2)).all()


def test_memory_does_not_grow_with_the_inner_count():
    means_of(noisy, size=PIECE + 1)
    tracemalloc.start()
    try:
        means = means_of(noisy, n=1, groups=1, size=2**22)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**20
    assert abs(means.item()) < 4 * 2**-11


def test_the_functions_get_a_real_generator_and_plain_ints():
    def inner(rng, y, k):
        assert isinstance(rng, np.random.Generator)
        assert type(k) is int
        return np.ones((len(y), k))

    assert (means_of(inner, groups=np.int64(2), size=np.int64(3)) == 1).all()


def test_altering_y_and_reusing_buffers_corrupt_nothing():
    outer_buffer, inner_buffer = np.empty(100), np.empty(PIECE)

    def outer(rng, n):
        return rng.standard_normal(out=outer_buffer[:n])

    def inner(rng, y, k):
        y += 1
        out = inner_buffer[: len(y) * k].reshape(len(y), k)
        out[:] = y[:, None]
        return out

    draws = draws_of(inner, outer)
    y = draws.scenarios(100)
    expected = y + 1
    draws.scenarios(100)
    results = [draws.means(y, 1, 1), draws.means(y, 3, 500), draws.means(y + 5, 1, 1) - 5]
    for means in results:
        np.testing.assert_allclose(means, np.broadcast_to(expected, means.shape), atol=1e-14)


def test_scenarios_that_are_objects_are_safe_from_changes_too():
    def inner(rng, y, k):
        return [[state.pop("rate")] * k for state in y]

    draws = draws_of(inner, lambda rng, n: [{"rate": i} for i in range(n)])
    y = draws.scenarios(3)
    assert draws.means(y, 1, 1).tolist() == draws.means(y, 1, 1).tolist() == [[0, 1, 2]]


@pytest.mark.parametrize(
    ("outer", "value"),
    [
        (lambda rng, n: np.full((n, 2, 3), 2, dtype=np.int8), lambda y: y.sum(axis=(1, 2)) / 6),
        (lambda rng, n: np.array(["up"] * n), np.char.str_len),
        (lambda rng, n: np.full(n, 2j), np.imag),
        (lambda rng, n: np.array([(2.0, "a")] * n, "f8,U1"), lambda y: y["f0"]),
        (lambda rng, n: pd.DataFrame({"a": [1.0] * n, "b": [2] * n}), lambda y: y[:, 1]),
    ],
)
def test_scenarios_may_have_any_dtype_and_shape(outer, value):
    means = means_of(lambda rng, y, k: np.repeat(value(y)[:, None], k, axis=1), outer=outer)
    assert means.tolist() == [[2, 2, 2]] * 2


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: a.tolist(),
        lambda a: a.astype(int),
        lambda a: a.astype(bool),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: [[Decimal(v) for v in row] for row in a],
        lambda a: [[Fraction(v) for v in row] for row in a],
        lambda a: np.broadcast_to(a[0], a.shape),
        lambda a: np.ma.masked_invalid(a),
        lambda a: pd.DataFrame(a).astype("Float64"),
        np.asfortranarray,
        pd.DataFrame,
    ],
)
def test_any_table_of_real_numbers_is_accepted(convert):
    means = means_of(lambda rng, y, k: convert(np.tile([1.0, 1, 0, 1], (len(y), 1))))
    assert means.dtype == np.float64
    assert means.tolist() == [[1, 1, 1], [0.5, 0.5, 0.5]]


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (None, "returned None"),
        (1.0, "a single float"),
        (np.ones(3), "shape (3,)"),
        (np.ones((3, 1)), "shape (3, 1)"),
        (np.ones((1, 4)), "shape (1, 4)"),
        (np.ones((4, 3)), "shape (4, 3)"),
        (np.ones((3, 3, 4)), "shape (3, 3, 4)"),
        (np.ones((3, 4, 2, 2, 2)), "shape (3, 4, 2, 2, 2)"),
        (np.ones((3, 4, 0)), "shape (3, 4, 0)"),
        (np.ones((3, 4), complex), "complex"),
        (np.full((3, 4), "1"), "text"),
        (np.full((3, 4), "1", object), "'1'"),
        (np.ones((3, 4), "m8[s]"), "timedelta"),
        (np.ma.masked_equal(np.eye(3, 4), 1), "masked"),
        (list(np.ma.masked_equal(np.eye(3, 4), 1)), "masked"),
        ([[1] * 4, [1] * 4, [1] * 3], "unequal length"),
        ([[1] * 4, [1] * 4, [1, 1, None, 1]], "None"),
        (pd.DataFrame([[1, 1, 1, None]] * 3, dtype="Int64"), "<NA>"),
    ],
)
def test_other_results_are_refused_with_what_came_and_what_was_expected(returned, words):
    fault = fault_of(lambda rng, y, k: returned)
    assert fault.function == "inner"
    assert words in fault.problem
    assert "(3, 4)" in fault.problem.split("expected")[1]


@pytest.mark.parametrize("second", [(), (3,)])
def test_the_length_of_vector_values_must_not_change(second):
    shapes = iter([(2,), second])
    fault = fault_of(lambda rng, y, k: np.ones((len(y), k, *next(shapes))), n=PIECE)
    assert "earlier calls" in fault.problem


@pytest.mark.parametrize(
    ("outer", "words", "row"),
    [
        (lambda rng, n: None, "None", None),
        (lambda rng, n: 1.0, "a single float", None),
        (lambda rng, n: np.ones(n + 1), "shape (4,)", None),
        (lambda rng, n: (np.ones(n), np.ones(n)), "column_stack", None),
        (lambda rng, n: [[1, 1], [1, 1], [1, np.nan]], "NaN", 2),
        (lambda rng, n: 1 / 0, "ZeroDivisionError", None),
    ],
)
def test_bad_scenarios_are_refused(outer, words, row):
    fault = fault_of(noisy, outer=outer)
    assert (fault.function, fault.row) == ("outer", row)
    assert words in fault.problem


@pytest.mark.parametrize("trailing", [(), (2,)])
@pytest.mark.parametrize(("n", "size"), [(8000, 1), (8000, 4), (900, 64), (9, PIECE + 1)])
@pytest.mark.parametrize(("bad", "name"), [(np.nan, "NaN"), (-np.inf, "-infinity")])
def test_a_value_that_is_not_finite_names_its_row(bad, name, n, size, trailing):
    def inner(rng, y, k):
        values = np.ones((len(y), k, *trailing))
        values[y == n - 2, -1] = bad
        return values

    fault = fault_of(inner, n=n, groups=3, size=size)
    assert (fault.problem, fault.row) == (f"returned {name}", n - 2)


def test_values_that_overflow_a_sum_are_refused():
    fault = fault_of(lambda rng, y, k: np.tile([1.7e308, -1.7e308], (len(y), 2)))
    assert "too large" in fault.problem


@pytest.mark.parametrize("error", [KeyError("no curve"), SystemExit(3)])
def test_an_exception_is_the_cause_and_bisection_finds_its_row(error):
    def inner(rng, y, k):
        if 6001 in y:
            raise error
        return np.ones((len(y), k))

    fault = fault_of(inner, n=8000, size=4)
    assert fault.__cause__ is error
    assert fault.row == 6001


def test_no_row_is_blamed_for_a_broadcasting_error():
    fault = fault_of(lambda rng, y, k: y + rng.standard_normal((len(y), k)))
    assert isinstance(fault.__cause__, ValueError)
    assert fault.row is None


@pytest.mark.parametrize(
    ("arguments", "options", "words"),
    [
        (("scenarios.csv", noisy), {}, "nd.Scenarios"),
        ((normal, 3), {}, "inner must be a function"),
        ((noisy, normal), {}, r"outer is called as outer\(rng, n\)"),
        ((normal, lambda y, z: y), {}, r"inner\(rng, y, k\)"),
        ((normal, noisy), {"outer_cost": -1}, "outer_cost"),
        ((normal, noisy), {"block_draws": 0}, "block_draws"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, options, words):
    with pytest.raises(nd.InputError, match=words):
        nd.Model(*arguments, **options)


@pytest.mark.skipif(
    platform.libc_ver()[0] != "glibc", reason="other allocators have no such setting"
)
def test_pieces_reuse_their_memory_under_the_allocator_setting_of_dask_workers():
    code = """if True:
        import resource, numpy as np, nested_dask as nd
        model = nd.Model(lambda rng, n: np.ones(n), lambda rng, y, k: 2 * np.ones((len(y), k)) + 1)
        draws = model._draws(np.random.SeedSequence(1))
        y = draws.scenarios(8192)
        draws.means(y, 1, 256)
        before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
        draws.means(y, 1, 256)
        print(resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before)
    """
    environment = os.environ | {"MALLOC_TRIM_THRESHOLD_": "65536"}
    page_faults = int(subprocess.check_output([sys.executable, "-c", code], env=environment))
    assert page_faults < 8192 * 256 // PIECE  # Under one a piece; fresh pages would make dozens.
