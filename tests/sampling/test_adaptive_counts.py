import numpy as np

import nested_dask as nd
from nested_dask._model.adaptive import Rule, adaptive_means

CAPS, LEAST, SCORES = (256, 64, 16), [8, 4, 2], [3.0, 2.0, 1.0]
COUNT = 100_000


def skewed(rng, y, k):
    skewed.drawn += len(y) * k
    return y[:, None] + 2 * (rng.exponential(size=(len(y), k)) - 1)


def sample(rungs, seed, y=None):
    model = nd.Model(lambda rng, n: rng.standard_normal(n), skewed)
    draws, skewed.drawn = model._draws(np.random.SeedSequence(seed)), 0
    rule = Rule(2, LEAST[rungs], SCORES[rungs], 4.0, [(1.0, 1.0)]).to_text()
    return adaptive_means(draws, draws.scenarios(COUNT) if y is None else y, CAPS[rungs], rule)


def test_a_rung_has_the_same_law_alone_as_beneath_finer_ones():
    together, _ = sample(slice(None), seed=0)
    chances = (together > 1).mean(axis=1)
    error = np.sqrt(2 * 0.2 * 0.8 / COUNT)
    for rung in (1, 2):
        alone, _ = sample(slice(rung, rung + 1), seed=rung)
        assert abs((alone > 1).mean() - chances[rung]) < 4 * error
    # The check could tell the rungs apart.
    assert abs(chances[2] - chances[0]) > 6 * error


def test_the_cost_is_the_draws_taken_and_they_go_near_the_threshold():
    _, near = sample(slice(None), seed=0, y=np.full(1000, 1.0))
    assert near == skewed.drawn
    _, far = sample(slice(None), seed=0, y=np.full(1000, 50.0))
    assert far == skewed.drawn == 1000 * LEAST[0]
    assert 0.8 * 1000 * CAPS[0] < near <= 1000 * CAPS[0]
