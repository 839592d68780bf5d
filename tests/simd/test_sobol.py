import numpy as np
import pytest
from scipy import special, stats
from scipy.stats import qmc

from nested_dask._simd import native
from nested_dask._simd.ir import Function, Module
from nested_dask._simd.maths import inverse_normal
from nested_dask._simd.random import sobol_points
from nested_dask._simd.random.sobol import SOBOL_DIMENSIONS, sobol_normals


def keys_of(dimensions, n, seed=1):
    return np.random.SFC64(seed).random_raw((dimensions, n))


def uniforms(keys, first, count, **options):
    return special.ndtr(sobol_normals(keys, first, count, **options))


def words_of(keys):
    """The shift, factor and offset of each key."""
    x = keys + np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> 27) * np.uint64(0x94D049BB133111EB)
    return [each.astype(np.uint32) for each in (keys, keys >> 32 | 1, x ^ x >> 31)]


def in_numpy(keys, first, count):
    index = np.arange(first, first + count)
    points = np.zeros((len(keys), 1, count), np.uint32)
    for bit, directions in enumerate(sobol_points.direction_numbers()):
        points ^= directions[: len(keys), None, None] * (index >> bit & 1).astype(np.uint32)
    shift, factor, offset = words_of(keys[:, :, None])
    product = (points ^ shift) * factor
    y = product + offset
    y ^= 2 * y * y
    leading = sum((y >> bit & 1).astype(np.uint64) << (31 - bit) for bit in range(32))
    tail = (leading << 32 | product | 2).astype(np.int64) & -2
    return np.sign(tail) * special.ndtri(np.abs(tail) / 2**64)


def test_the_points_are_scipys():
    index = np.arange(256)
    gray = index ^ index >> 1
    backwards = np.zeros((256, SOBOL_DIMENSIONS), np.uint32)
    for bit in range(8):
        backwards[gray >> bit & 1 == 1] ^= sobol_points.direction_numbers()[bit]
    ours = sum((backwards >> digit & 1) / 2.0 ** (digit + 1) for digit in range(32))
    np.testing.assert_array_equal(ours, qmc.Sobol(SOBOL_DIMENSIONS, scramble=False).random(256))
    np.testing.assert_array_equal(
        sobol_points._from_scipys_file(), sobol_points._from_scipys_engine()
    )


@pytest.mark.parametrize("first", [0, 5, 2**20 - 3, 2**32 - 1100])
@pytest.mark.parametrize(("n", "count"), [(1, 1), (70, 1), (33, 16), (40, 17), (3, 64), (2, 1100)])
def test_any_range_agrees_with_numpy(first, n, count):
    keys = keys_of(40, n)
    got = sobol_normals(keys, first, count)
    np.testing.assert_allclose(got, in_numpy(keys, first, count), rtol=0, atol=1e-10)


def test_a_value_depends_on_its_key_dimension_and_index_alone():
    keys, edge = keys_of(SOBOL_DIMENSIONS + 4, 20), SOBOL_DIMENSIONS - 3
    whole = sobol_normals(keys, 0, 100)
    for count in (0, 3, 50):
        part = sobol_normals(keys[edge:, ::2], 7, count, first_dimension=edge)
        np.testing.assert_array_equal(part, whole[edge:, ::2, 7 : 7 + count])


def test_quantiles_are_accurate_in_every_piece_out_to_nine_sigma():
    module = Module()
    code = Function(module, "apply", ["ptr", "i64"])
    inverse_normal.to_normals(native.array_data(code.arguments[0]), code.arguments[1])
    code.finish(code.arguments[1], exported=True)
    library = native.Library(native.machine_code(native.parse(str(module))))
    tails = np.geomspace(2.0**-63, 0.5, 2**17)
    values = np.stack([tails, -tails]) / inverse_normal.UNIT
    library.function("apply", "array", "i64")(values, values.size)
    exact = special.ndtri(tails)
    np.testing.assert_allclose(values, [exact, -exact], rtol=0, atol=1e-10)
    assert values.max() > 9


def test_the_outermost_cell_of_the_net_is_filled_uniformly():
    scaled = []
    for key in keys_of(500, 1)[:, None]:
        shift, factor, offset = (word.item() for word in words_of(key))
        lowest = shift ^ (-offset * pow(factor, -1, 2**32) % 2**32)
        scaled.append(uniforms(key, lowest, 1).item() * 2**32)
    assert stats.kstest(scaled, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("size", [2, 16, 256])
def test_every_aligned_run_is_stratified(size):
    cells = (uniforms(keys_of(SOBOL_DIMENSIONS, 1), 3072, 1024) * size).astype(int)
    assert (np.sort(cells.reshape(-1, size)) == np.arange(size)).all()
    x, y = cells[:2].reshape(2, -1, size)
    for columns in 2 ** np.arange(size.bit_length()):
        assert (np.sort(x * columns // size + y // columns * columns) == np.arange(size)).all()


@pytest.mark.parametrize("index", [0, 1, 1000])
def test_one_point_is_a_vector_of_independent_normals(index):
    z = sobol_normals(keys_of(4, 2**16), index, 1)[:, :, 0]
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(z) - np.eye(4)).max() < 4 / 2**8


def test_both_tails_hold_their_share():
    far = np.concatenate(
        [z[np.abs(z) > 3.5] for z in (sobol_normals(keys_of(8, 512, s), 0, 64) for s in range(200))]
    )
    for limit in (3.5, 4, 4.5):
        expected = 200 * 2**18 * stats.norm.sf(limit)
        for side in (far, -far):
            assert abs(np.sum(side > limit) - expected) < 4 * np.sqrt(expected)


@pytest.mark.parametrize("count", [16, 128, 1024])
def test_errors_have_owens_variance_and_are_nearly_normal(count):
    """In one dimension Owen's scramble puts an independent uniform in each of the cells."""
    n = 4000
    errors = (uniforms(keys_of(1, n), 0, count)[0].mean(axis=1) - 0.5) * np.sqrt(12 * count**3)
    assert abs(np.mean(errors**2) - 1) < 4 * np.sqrt(2 / n)
    assert abs(np.mean(errors**4) - 3) < 4 * np.sqrt(96 / n)


def test_a_smooth_integrand_has_scipys_variance_and_nearly_the_cubic_rate():
    def variance(u):
        return np.mean((np.exp(u[0] + u[1]).mean(axis=-1) - np.expm1(1) ** 2) ** 2)

    ours = {count: variance(uniforms(keys_of(2, 1000), 0, count)) for count in (16, 1024)}
    assert 2.7 < np.log(ours[16] / ours[1024]) / np.log(64) < 3
    theirs = np.array([qmc.Sobol(2, seed=seed).random(16) for seed in range(1000)])
    # A linear scramble's squared errors have a variance of about 8 times their squared mean.
    assert abs(np.log(ours[16] / variance(theirs.transpose(2, 0, 1)))) < 4 * np.sqrt(10 / 1000)


def test_aligned_runs_have_the_same_law():
    means = np.exp(sobol_normals(keys_of(3, 8000), 0, 64).sum(axis=0) / 2).reshape(-1, 8, 8).mean(2)
    for run in (1, 2, 7):
        assert stats.ks_2samp(means[:4000, 0], means[4000:, run]).pvalue > 1e-3


def test_dimensions_past_the_last_are_ordinary_draws():
    z = sobol_normals(keys_of(2, 4000), 0, 64, first_dimension=SOBOL_DIMENSIONS)
    assert stats.kstest(z[0].ravel(), "norm").pvalue > 1e-3
    for values in (z[0], (z[0] ** 2 - 1) / np.sqrt(2), z[0] * z[1]):
        assert abs(64 * values.mean(axis=1).var() - 1) < 4 * np.sqrt(2.2 / 4000)


@pytest.mark.parametrize(
    ("keys", "first", "count"),
    [
        (keys_of(1, 1), 2**32 - 1, 2),
        (keys_of(1, 1), -1, 2),
        (keys_of(1, 1), 2, -1),
        (keys_of(1, 1)[0], 0, 1),
        (np.ones((1, 1)), 0, 1),
    ],
)
def test_bad_arguments_are_refused(keys, first, count):
    with pytest.raises(ValueError, match=r"keys must|cannot take"):
        sobol_normals(keys, first, count)
