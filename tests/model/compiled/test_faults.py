import math
import random
import traceback
from fractions import Fraction

import numpy as np
import pytest
from numpy.random import randn

from nested_dask import CompiledModel, ModelError, Scenarios
from nested_dask._model.base import Fault

RNG = np.random.default_rng(1)
RATES = np.ones(3)
DATES = [0.5, 1.0]


def first(g):
    return g[0]


def up(x):
    return x + 1


def down(x):
    return x - 1


def up_or_down(y, z):
    step = up if y > 0 else down
    for _ in range(3):
        y = step(y)
    return y


def is_even(n):
    return 1 if n == 0 else is_odd(n - 1)


def is_odd(n):
    return 0 if n == 0 else is_even(n - 1)


def draws_of(inner, outer=first, **options):
    return CompiledModel(outer, inner, **options)._draws(np.random.SeedSequence(1))


def fault_of(draws, y, size=3):
    with pytest.raises(Fault) as caught:
        draws.means(np.asarray(y, float), 2, size)
    return caught.value


@pytest.mark.parametrize(("count", "size"), [(100, 1), (100, 3), (70, 1000), (5, 2)])
@pytest.mark.parametrize(("bad", "word"), [(-1.0, "NaN"), (0.0, "infinity")])
def test_a_value_that_is_not_finite_names_its_scenario(count, size, bad, word):
    draws = draws_of(lambda y, z: (1.0, math.log(y)))
    for row in (0, count // 2, count - 1):
        fault = fault_of(draws, np.where(np.arange(count) == row, bad, 1.0), size)
        assert (fault.function, fault.problem, fault.row) == ("inner", f"returned {word}", row)


def test_a_scenario_that_is_not_finite_is_blamed_on_outer():
    expected = np.flatnonzero(draws_of(lambda y, z: y).scenarios(999) < -2)[0]
    with pytest.raises(Fault, match="outer returned NaN") as caught:
        draws_of(lambda y, z: y, outer=lambda g: math.sqrt(g[0] + 2)).scenarios(999)
    assert caught.value.row == expected


def test_max_and_min_do_not_hide_nan():
    def inner(y, z):
        x = math.sqrt(y[1])
        options = (max(x, 0), max(0, x), min(x, 0.0), min(1, 2, x), max((0.0, x)), max(np.sqrt(y)))
        return options[int(y[0])]

    draws = draws_of(inner, outer=Scenarios(np.ones((1, 2))))
    for option in range(6):
        assert fault_of(draws, [[option, 1], [option, -1]]).row == 1


def rejecting(y, z):
    for step in range(3):
        if y > 5 and z[0] > step:
            raise ValueError("too large")
    return y


def rejecting_unvectorised(y, z):
    return sum([rejecting(y, z) for _ in range(int(abs(y)) + 1)])


@pytest.mark.parametrize("inner", [rejecting, rejecting_unvectorised])
def test_an_exception_comes_with_the_users_traceback(inner):
    fault = fault_of(draws_of(inner), np.where(np.arange(80) == 45, 6.0, 0.0), size=50)
    assert (fault.problem, fault.row) == ("raised ValueError: too large", 45)
    assert 'raise ValueError("too large")' in "".join(traceback.format_exception(fault.__cause__))


def test_a_function_that_always_raises():
    def inner(y, z):
        return sum([z[i] for i in range(3)])

    assert "indexed past inner_dim=1" in fault_of(draws_of(inner), [0]).problem
    assert "inner_dim=2" in fault_of(draws_of(lambda y, z: z[len(z)], inner_dim=2), [0]).problem


def test_a_computed_index_is_checked():
    draws = draws_of(lambda y, z: z[int(y)] if y < 1e6 else RATES[int(y)], inner_dim=2)
    draws.means(np.array([-2.0, -1, 0, 1]), 1, 1)
    for index in (2, -3, -1e15):
        fault = fault_of(draws, [0, 1, index])
        assert (fault.row, "indexed past inner_dim=2" in fault.problem) == (2, True)
    assert "IndexError" in fault_of(draws, [1e15]).problem


def apply(function, x):
    return function(x)


def assigned_on_one_path(y, z):
    if y > 0:
        value = y
    return value


@pytest.mark.parametrize(
    ("inner", "at_two", "problem"),
    [
        (lambda y, z: 3 ** int(y - 1), 3, "negative power (write 2.0 ** -n)"),
        (lambda y, z: pow(3, int(y - 1)), 3, "negative power"),
        (lambda y, z: 7 // int(y), 3, "ZeroDivisionError"),
        (lambda y, z: 7 % int(y), 1, "ZeroDivisionError"),
        (lambda y, z: divmod(7, int(y))[0], 3, "ZeroDivisionError"),
        (lambda y, z: max(int(np.sqrt(y - 1)), 0), 1, "cannot convert float NaN"),
        (lambda y, z: min(math.floor(5 / y), 9), 2, "cannot convert float infinity"),
        (lambda y, z: max(RATES[: int(y)]), 1, "ValueError"),
        (lambda y, z: apply(lambda x: RATES[3 - int(x)], y), 1, "IndexError"),
        (assigned_on_one_path, 2, "returned NaN"),
    ],
)
def test_what_numba_would_get_wrong_in_silence_is_a_fault(inner, at_two, problem):
    draws = draws_of(inner)
    assert draws.means(np.array([2.0]), 1, 1) == at_two
    fault = fault_of(draws, [2, 2, 0, 2])
    assert fault.row == 2
    assert problem in fault.problem


def test_a_guarded_index_is_allowed():
    draws = draws_of(lambda y, z: z[3] if len(z) > 3 else y)
    assert draws.means(np.array([2.0]), 1, 1) == 2


@pytest.mark.parametrize(
    ("outer", "inner", "message"),
    [
        (first, lambda y, z: z[2] if y > 9 else y, r"inner reads z\[2\].*inner_dim=3"),
        (lambda g: g[-2], lambda y, z: y, r"outer reads g\[-2\].*outer_dim=2"),
        (Scenarios(np.ones((3, 2))), lambda y, z: y[2], r"y\[2\].*2 columns"),
        (first, lambda y, z: np.random.randn(), "inner draws its own random"),  # noqa: NPY002
        (first, lambda y, z: randn(), "inner draws its own random"),  # noqa: NPY002
        (first, lambda y, z: RNG.normal(), "inner draws its own random"),
        (lambda g: random.random(), lambda y, z: y, "outer draws its own random"),
        (first, lambda y, z: Fraction(y), r"inner cannot be compiled.*test_faults.py, line.*Model"),
        (first, lambda y, z: missing, "inner cannot be compiled.*missing"),  # noqa: F821
        (first, lambda y, z: y[0], r"inner cannot be compiled.*getitem\(float64"),
        (first, lambda y, z: print(y) or y, "inner .* needs the Python interpreter"),
        (first, lambda y, z: sum(x for x in z), "generator expression"),
        (first, lambda y, z: is_even(int(y)), "inner has helpers that call each other"),
        (first, lambda y, z: (DATES + DATES)[1], "joins or repeats lists"),
        (first, lambda y, z: len(2 * DATES), "joins or repeats lists"),
        (first, up_or_down, "several functions in one variable"),
        (first, lambda y, z: z, "inner must return a float or a tuple"),
        (first, lambda y, z: y if y > 0 else None, "inner must return a float or a tuple"),
        (lambda rng, n: 0, lambda y, z: y, r"outer cannot be called as outer\(g\).*use Model"),
    ],
)
def test_what_cannot_be_compiled_is_refused_in_a_few_words(outer, inner, message):
    with pytest.raises(ModelError, match=message) as caught:
        draws_of(inner, outer)
    assert len(str(caught.value)) < 500
    assert "\n" not in str(caught.value)
