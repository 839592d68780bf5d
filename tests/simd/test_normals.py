import numpy as np
import pytest
from scipy import stats

from nested_dask import CompiledModel
from nested_dask._model.simd import normals
from nested_dask._model.simd.generator import fast_generator
from nested_dask._model.simd.ir import LANES

GAUSSIAN = CompiledModel(lambda g: g[0], lambda y, z: y + z[0])


def from_generator(seed, count):
    return fast_generator(seed).standard_normal(count)


def from_model(seed, count):
    return GAUSSIAN._draws(seed).scenarios(count)


either_source = pytest.mark.parametrize("draw", [from_generator, from_model])


def from_state(state, count):
    out = np.empty(count)
    parameters = ("array", "array", "i64", "double", "double", "i64")
    normals.library().function("normal", *parameters)(state, out, count, 0.0, 1.0, 0)
    return out


def box_muller(first, second):
    length = np.sqrt(-2 * np.log((first | 1) / 2.0**64)) * np.where(second & 1, -1, 1)
    angle = np.pi * ((second >> 12) / 2.0**52 - 0.5)
    return length * np.cos(angle), length * np.sin(angle)


def test_each_lane_is_numpys_sfc64_through_box_muller():
    state = np.random.SFC64(1).random_raw(normals.STATE_WORDS)
    got = from_state(state.copy(), 2000 * LANES).reshape(-1, 2, LANES)
    for lane in range(LANES):
        bits = np.random.SFC64()
        words = np.append(state[lane : 3 * LANES : LANES], state[-1])
        bits.state = bits.state | {"state": {"state": words}}
        expected = box_muller(*bits.random_raw((1000, 2)).T)
        np.testing.assert_allclose(got[:, :, lane].T, expected, rtol=0, atol=1e-13)


def test_the_extreme_words_give_finite_normals_out_to_nine_sigma():
    state = np.zeros(normals.STATE_WORDS, np.uint64)
    state[:4] = [0, 2**20, 2**63, 2**64 - 1]
    length = np.hypot(*from_state(state, 2 * LANES).reshape(2, LANES))[:4]
    np.testing.assert_allclose(length, np.sqrt(2 * np.log(2) * np.array([64, 44, 1, 0])), 1e-7)


@either_source
def test_distribution(draw):
    x = draw(np.random.SeedSequence(2), 2**21)
    assert stats.kstest(x[: 2**18], "norm").pvalue > 1e-3
    counts = np.bincount((stats.norm.cdf(x) * 1000).astype(int))
    assert stats.chisquare(counts).pvalue > 1e-3
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs(np.mean(x**power) - mean) < 4 * np.sqrt(variance / x.size)


@either_source
def test_both_tails_beyond_four_and_five_sigma(draw):
    blocks, count = 4096, 2**16
    far = []
    for seed in np.random.SeedSequence(3).spawn(blocks):
        x = draw(seed, count)
        far.append(x[np.abs(x) > 4])
    far = np.concatenate(far)
    for limit in (4, 4.5, 5):
        expected = blocks * count * stats.norm.sf(limit)
        for side in (far, -far):
            assert abs(np.sum(side > limit) - expected) < 4 * np.sqrt(expected)


def assert_uncorrelated(rows):
    """Neither the values nor their squares, in any pair of rows or over all pairs."""
    for values in (rows, rows**2):
        scores = np.corrcoef(values)[np.triu_indices(len(rows), 1)] * np.sqrt(rows.shape[1])
        assert np.abs(scores).max() < 5
        assert abs(scores.mean()) < 4 / np.sqrt(scores.size)
        assert abs(scores.var() - 1) < 4 * np.sqrt(2 / scores.size)


@either_source
def test_lanes_and_successive_steps_are_uncorrelated(draw):
    assert_uncorrelated(draw(np.random.SeedSequence(4), 2**21).reshape(-1, 4 * LANES).T)


@either_source
def test_neighbouring_blocks_are_uncorrelated(draw):
    keys = [(level, block) for level in range(4) for block in range(16)]
    seeds = [np.random.SeedSequence(5, spawn_key=key) for key in keys]
    assert_uncorrelated(np.array([draw(seed, 2**14) for seed in seeds]))


@either_source
def test_lanes_are_uncorrelated_from_their_first_step(draw):
    seeds = np.random.SeedSequence(6).spawn(4000)
    assert_uncorrelated(np.array([draw(seed, 512)[: 4 * LANES] for seed in seeds]).T)
