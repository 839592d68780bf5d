import copy
import pickle

import numpy as np
import pytest
from scipy import stats

from nested_dask._simd.random.generator import fast_generator


def fast():
    return fast_generator(np.random.SeedSequence(1))


def plain():
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(1)))


def outcome(call, rng):
    try:
        value = call(rng)
    except Exception as error:
        return type(error), str(error)
    return type(value), np.shape(value), np.asarray(value).dtype, np.isfinite(value).all()


def read_only(array):
    array.flags.writeable = False
    return array


SIZES = [None, 0, (), 1, 5, 1000, (20, 50), [20, 50], np.int32(999), np.array([20, 50]), (0, 999)]
SIZES += [-1000, (-20, -50), 1000.0, "many", (20, 50.0), True, (True, 1000)]
PARAMETERS = [0, 2.5, -1.0, -0.0, np.nan, np.inf, np.float32(2), None, "1", 1j, 10**400]
PARAMETERS += [np.ones(50), np.ones((20, 1)), -np.ones(50), np.ones(1000), [[1, 2]], np.ones(1)]


@pytest.mark.parametrize("method", ["normal", "lognormal"])
def test_shapes_and_errors_are_numpys(method):
    for size in SIZES:
        for first in PARAMETERS:
            for second in PARAMETERS:

                def call(rng, arguments=(first, second, size)):
                    return getattr(rng, method)(*arguments)

                assert outcome(call, fast()) == outcome(call, plain()), (first, second, size)


@pytest.mark.parametrize("dtype", [float, np.float32, "f4", ">f8", int, None, "nonsense"])
def test_dtype_and_out_are_as_in_numpy(dtype):
    outs = [None, np.empty(1000), np.empty((20, 50), order="F"), np.empty(2000)[::2], [0.0] * 999]
    outs += [np.empty(1000, np.float32), np.empty(1000, ">f8"), read_only(np.empty(1000))]
    for size in SIZES:
        for out in outs:

            def call(rng, size=size, out=out):
                return rng.standard_normal(size=size, dtype=dtype, out=out)

            assert outcome(call, fast()) == outcome(call, plain()), (size, out)


@pytest.mark.parametrize("count", [1, 255, 256, 257, 511, 512, 513, 1000])
def test_out_is_filled_to_its_end_and_no_further(count):
    whole = np.full(count + 100, np.nan)
    out = whole[1 : count + 1]
    assert fast().standard_normal(out=out) is out
    np.testing.assert_array_equal(out, fast().standard_normal(count))
    assert np.isnan(whole).sum() == 100


@pytest.mark.parametrize("mean", [3, np.arange(40.0)[:, None]])
@pytest.mark.parametrize("deviation", [0.5, np.linspace(0, 2, 25)])
def test_normal_and_lognormal_transform_the_standard_normals(mean, deviation):
    expected = mean + deviation * fast().standard_normal((40, 25))
    np.testing.assert_array_equal(fast().normal(loc=mean, scale=deviation, size=(40, 25)), expected)
    got = fast().lognormal(mean=mean, sigma=deviation, size=(40, 25))
    np.testing.assert_allclose(got, np.exp(expected), rtol=5e-16)


def test_other_methods_are_numpys_own_and_scipy_accepts_it():
    assert isinstance(fast(), np.random.Generator)
    np.testing.assert_array_equal(fast().gamma(2, size=999), plain().gamma(2, size=999))
    got = stats.norm.rvs(size=999, random_state=fast())
    np.testing.assert_array_equal(got, fast().standard_normal(999))


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda rng: pickle.loads(pickle.dumps(rng))])
def test_a_copy_carries_on_from_the_same_place(duplicate):
    rng = fast()
    first = rng.standard_normal(999)
    twin = duplicate(rng)
    second = rng.standard_normal(999)
    np.testing.assert_array_equal(twin.standard_normal(999), second)
    assert not np.isin(second, first).any()


def test_restoring_the_bit_generator_repeats_the_normals():
    rng = fast()
    state = rng.bit_generator.state
    first = rng.standard_normal(999)
    rng.bit_generator.state = state
    np.testing.assert_array_equal(rng.standard_normal(999), first)


def test_spawned_generators_are_fast_and_distinct():
    children = fast().spawn(2)
    assert {type(child) for child in children} == {type(fast())}
    assert np.unique([rng.standard_normal(999) for rng in [*children, fast()]]).size == 3 * 999
