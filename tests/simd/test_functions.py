"""The vector functions, against NumPy and the C library, which are within 1 ulp or so."""

import functools
import math

import numpy as np
import pytest
from scipy import special

from nested_dask._simd import native
from nested_dask._simd.ir import LANES, Function, Module
from nested_dask._simd.maths import arithmetic, exponentials, functions

REFERENCES = {
    **{
        name: getattr(np, name)
        for name in "exp exp2 expm1 log log2 log10 log1p sqrt sin cos tan tanh sinh cosh".split()  # noqa: SIM905
    },
    "atan": np.arctan,
    # SciPy's erfc rounds x^2 before taking exp, which costs it hundreds of ulps in the tail.
    "erfc": np.vectorize(math.erfc),
    "erf": np.vectorize(math.erf),
}
TINY, HUGE = 5e-324, np.finfo(float).max
EDGES = np.array([0, TINY, 1e-310, 2.0**-1022, 1e-300, 1e-17, 0.5, 1, 2, 3, HUGE, np.inf, np.nan])
EDGES = np.concatenate([EDGES, -EDGES])


@functools.cache
def compiled(name, arity):
    module = Module()
    code = Function(module, "apply", ["ptr"] * 3 + ["i64"])
    out, *inputs = map(native.array_data, code.arguments[:3])
    with code.count(code.arguments[3], LANES) as start:
        arguments = [(each + start).load() for each in inputs[:arity]]
        (out + start).store(functions.call(name, "double", arguments, True))
    code.finish(code.arguments[3], exported=True)
    library = native.Library(native.machine_code(native.parse(str(module))))
    return library.function("apply", "array", "array", "array", "i64")


def vector(name, *arguments):
    count = len(arguments[0])
    padded = [np.concatenate([each, np.ones(LANES)]) for each in arguments]
    out = np.empty(count + LANES)
    compiled(name, len(arguments))(out, padded[0], padded[-1], count)
    return out[:count]


def assert_within_ulps(name, reference, *arguments, ulps=2):
    got = vector(name, *arguments)
    with np.errstate(all="ignore"):
        expected = reference(*arguments)
    number = ~np.isnan(expected)
    np.testing.assert_array_equal(np.isnan(got), ~number)
    got, expected = got[number], expected[number]
    np.testing.assert_array_equal(np.signbit(got), np.signbit(expected))
    np.testing.assert_array_equal(np.isinf(got), np.isinf(expected))
    distance = np.abs(got.view(np.int64) - expected.view(np.int64))
    worst = distance.argmax()
    assert distance[worst] <= ulps, [each[number][worst] for each in arguments]


def any_floats(rng, count):
    return rng.integers(2**64, size=count, dtype=np.uint64).view(float)


@pytest.mark.parametrize("name", REFERENCES)
def test_within_two_ulps_over_the_whole_line(name):
    rng = np.random.default_rng(1)
    spans = [rng.uniform(-limit, limit, 30_000) for limit in (0.01, 1.2, 6, 30, 760, 1100, 3e9)]
    near_one = 1 + rng.standard_normal(30_000) * 10 ** rng.uniform(-16, 0, 30_000)
    x = np.concatenate([EDGES, *spans, near_one, -near_one, any_floats(rng, 50_000)])
    # The C library's erfc is itself up to 3 ulps out, so the next test takes over from it.
    assert_within_ulps(name, REFERENCES[name], x, ulps=4 if name == "erfc" else 2)


@pytest.mark.parametrize("name", ["exp", "log", "log1p"])
def test_without_avx512_a_lane_is_right_whatever_the_others_hold(name, monkeypatch):
    for module in (arithmetic, exponentials):
        monkeypatch.setattr(module, "has_avx512", lambda: False)
    monkeypatch.setitem(globals(), "compiled", functools.cache(compiled.__wrapped__))
    usual = np.random.default_rng(5).uniform(0.1, 30, LANES)
    alone = vector(name, usual)
    assert_within_ulps(name, REFERENCES[name], usual)
    # One lane near an end of the range sends them all the careful way.
    for extreme in [*EDGES, 699.0, 709.7, 709.8, -708.5, -744.0, 2.0**-1023]:
        x = np.where(np.eye(LANES), extreme, usual)
        assert_within_ulps(name, REFERENCES[name], x.ravel())
        values = vector(name, x.ravel()).reshape(x.shape)
        assert ((values == alone) | np.eye(LANES, dtype=bool)).all()


def test_erfc_is_within_two_ulps_of_the_true_value():
    mpmath = pytest.importorskip("mpmath")
    rng = np.random.default_rng(2)
    x = np.concatenate([rng.uniform(-2, 4, 3000), rng.uniform(4, 27.3, 500)])
    with mpmath.workdps(30):
        assert_within_ulps("erfc", np.vectorize(lambda each: float(mpmath.erfc(each))), x)
    np.testing.assert_allclose(vector("erfc", x), special.erfc(x), rtol=1e-13, atol=1e-307)


@pytest.mark.parametrize(
    ("name", "edge"),
    [
        ("exp", math.log(HUGE)),
        ("exp", math.log(TINY) - math.log(2)),
        ("exp", -1022 * math.log(2)),
        ("exp2", 1024.0),
        ("expm1", math.log(HUGE)),
        ("cosh", math.log(HUGE) + math.log(2)),
        ("sinh", -math.log(HUGE) - math.log(2)),
        ("log", 2.0**-1022),
        ("log1p", -1.0),
        ("sin", 2.0**30),
    ],
)
def test_each_float_around_a_limit(name, edge):
    x = (np.float64(edge).view(np.int64) + np.arange(-200, 200)).view(float)
    assert_within_ulps(name, REFERENCES[name], x)


@pytest.mark.parametrize("name", ["sin", "cos", "tan"])
def test_circular_functions_at_their_zeros_and_poles(name):
    turns = np.concatenate([np.arange(50_000), np.random.default_rng(3).integers(2**31, size=9999)])
    assert_within_ulps(name, REFERENCES[name], turns * (np.pi / 2))


def test_power_within_two_ulps_up_to_overflow_and_underflow():
    rng = np.random.default_rng(4)
    count = 50_000
    bases = [rng.uniform(0.5, 2, count), 1 + 1e-9 * rng.standard_normal(count)]
    for x in [*bases, np.abs(any_floats(rng, count))]:
        with np.errstate(all="ignore"):
            y = rng.uniform(-760, 720, count) / np.log(x)
        assert_within_ulps("pow", np.power, x, y)
    whole = rng.integers(-40, 40, count).astype(float)
    assert_within_ulps("pow", np.power, rng.uniform(-9, 9, count), whole)
    assert_within_ulps("pow", np.power, any_floats(rng, count), rng.uniform(-2, 2, count))


def test_power_at_every_pair_of_special_values():
    x, y = (each.ravel() for each in np.meshgrid(EDGES, [*EDGES, 2.0**53 - 1, 2.0**53]))
    assert_within_ulps("pow", np.power, x, y)


def test_results_that_a_float_can_hold_are_exact():
    whole = np.arange(23.0)
    powers = np.array([float(10**n) for n in range(23)])
    np.testing.assert_array_equal(vector("exp10", whole), powers)
    np.testing.assert_array_equal(vector("log10", powers), whole)
    np.testing.assert_array_equal(vector("log2", 2**whole), whole)
    np.testing.assert_array_equal(vector("exp2", whole), 2**whole)
    np.testing.assert_array_equal(vector("pow", whole, np.full(23, 3.0)), whole * whole * whole)
