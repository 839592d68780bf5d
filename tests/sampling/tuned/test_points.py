"""Weights, turns and replicates, each against a known answer."""

from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import nested_dask as nd
from nested_dask._model.coordinates import Coordinates
from nested_dask._model.quantities.base import Grid
from nested_dask._sampling.stream import Stream
from nested_dask._sampling.tuned.directions import fit_slope, normal_scores
from nested_dask._sampling.tuned.points import Points, Shift, reflection_to
from nested_dask._sampling.tuned.rule import TunedRule
from nested_dask._sampling.uniform import UniformRule

GAUSSIAN = nd.problems.get("gaussian").model
SHIFTS = (Shift([2.0, -1.0, 0.5], parts=7), Shift([0.0, 0.0, 0.0], scale=1.6, parts=5))


def test_weighted_scenarios_have_the_law_of_standard_normals():
    points = Points(Coordinates(3, 1), True, True, [0.6, 0.0, 0.8], shifts=SHIFTS)
    g, w = points.scenario_normals(np.random.default_rng(0).standard_normal((400_000, 4)))
    assert w.max() <= points.weight_range[1] == 4
    functions = [1 + 0 * w, *g.T, g[:, 0] ** 2, g[:, 0] * g[:, 1], g[:, 0] > 3, g[:, 2] < -2]
    for values, mean in zip(functions, [1, 0, 0, 0, 1, 0, norm.sf(3), norm.sf(2)], strict=True):
        assert abs(np.mean(w * values) - mean) < 4 * np.std(w * values) / np.sqrt(len(w))
    assert np.mean(g[:, 0] > 3) > 20 * norm.sf(3)


@given(st.lists(st.floats(-9, 9), min_size=2, max_size=9).filter(lambda v: np.abs(v).max() > 1e-3))
def test_a_reflection_puts_the_direction_on_the_first_coordinate(direction):
    v, unit = reflection_to(np.array(direction)), direction / np.linalg.norm(direction)
    turn = np.eye(len(v)) - 2 * np.outer(v, v)
    np.testing.assert_allclose(turn @ turn.T, np.eye(len(v)), atol=1e-12)
    assert abs(turn[:, 0] @ unit) == pytest.approx(1)


def test_the_slope_finds_a_hidden_direction_and_knows_its_error():
    rng = np.random.default_rng(0)
    direction = rng.standard_normal(40)
    direction /= np.linalg.norm(direction)
    z = rng.standard_normal((800, 40))
    slope = fit_slope(z, normal_scores(np.exp(3 * (z @ direction + rng.normal(size=800))))[:, None])
    assert slope.explained == pytest.approx(0.5, abs=0.1)
    assert 1 / (slope.direction @ direction) ** 2 - 1 == pytest.approx(slope.error, rel=0.7)


def total(points, seed, inner_counts=(16, 8, 4), sizes=(64, 64, 1), scenarios=1024):
    problem = nd.Problem(GAUSSIAN, nd.Exceedance(1.5))
    rule = TunedRule(UniformRule((("", Grid(1)),)), points, np.array(1.0))
    stream = Stream((1, 3, 4), rule, inner_counts, *sizes)
    blocks = (stream.draw(problem, seed, b) for b in range(stream.blocks_for(scenarios)))
    return reduce(lambda a, b: a.merged(b), blocks)


PLAIN = Points(GAUSSIAN._coordinates(), True, True)
SHIFTED = replace(PLAIN, shifts=(Shift([1.8], parts=12),), typical=[0.0])


@pytest.mark.parametrize("points", [PLAIN, SHIFTED])
def test_replicates_give_the_true_variance_where_scenarios_would_not(points):
    totals = [total(points, seed, sizes=(1024, 1024, 1)) for seed in range(300)]
    actual = np.var([own.mean[0, 0] for own in totals], ddof=1) * 1024
    stated = np.mean([own.sampling_covariance[0, 0, 0] for own in totals])
    assert stated / actual == pytest.approx(1, abs=4 * np.sqrt(2 / 300))
    assert np.mean([own.variance[0, 0] for own in totals]) > 2.5 * actual


def test_a_sub_block_has_the_law_of_the_coarser_level():
    fine, coarse = (total(SHIFTED, 1, k, (2**15,) * 2 + (1,), 2**15) for k in ((8, 4, 2), (2, 1)))
    signs = np.array([1, -1, -1])
    variance = signs @ fine.sampling_covariance[0] @ signs + coarse.sampling_covariance[0, 0, 0]
    error = np.sqrt(variance / 2**15)
    assert abs(signs @ fine.mean[0] - coarse.mean[0, 0]) < 4 * error
    assert abs(fine.mean[0, 0] - coarse.mean[0, 0]) > 10 * error


def test_scenarios_do_not_depend_on_how_they_are_cut_into_blocks():
    exact = nd.CompiledModel(lambda g: g[0], lambda y, z: y)
    problem = nd.Problem(exact, nd.Exceedance(1.5))
    rule = TunedRule(UniformRule((("", Grid(1)),)), SHIFTED, np.array(1.0))
    sums = []
    for size in (7, 448):
        stream = Stream((1, 3, 0), rule, (1,), size, size, 1)
        sums.append(sum(stream.draw(problem, 1, b).sums for b in range(448 // size)))
    assert sums[0].any()
    np.testing.assert_allclose(*sums, rtol=1e-12)
