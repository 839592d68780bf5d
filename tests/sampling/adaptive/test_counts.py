import numpy as np
import pytest

import nested_dask as nd
from nested_dask._sampling.adaptive.counts import AdaptiveRule, Noise, adaptive_means

CAPS, LEAST, SCORES = (256, 64, 16), (8, 4, 2), (3.0, 2.0, 1.0)
COUNT = 100_000


def skewed(rng, y, k):
    skewed.drawn += len(y) * k
    return y[:, None] + 2 * (rng.exponential(size=(len(y), k)) - 1)


def sample(levels, seed, y=None):
    model = nd.Model(lambda rng, n: rng.standard_normal(n), skewed)
    draws, skewed.drawn = model._draws(np.random.SeedSequence(seed)), 0
    rule = AdaptiveRule((), 2, LEAST[levels], SCORES[levels], Noise(4.0, 0.0, 0.0), [(1.0, 1.0)])
    return adaptive_means(draws, draws.scenarios(COUNT) if y is None else y, CAPS[levels], rule)


def test_a_level_has_the_same_law_alone_as_beneath_finer_ones():
    together, _ = sample(slice(None), seed=0)
    chances = (together > 1).mean(axis=1)
    error = np.sqrt(2 * 0.2 * 0.8 / COUNT)
    for level in (1, 2):
        alone, _ = sample(slice(level, level + 1), seed=level)
        assert abs((alone > 1).mean() - chances[level]) < 4 * error
    # The check could tell the levels apart.
    assert abs(chances[2] - chances[0]) > 6 * error


def test_the_cost_is_the_draws_taken_and_they_go_near_the_threshold():
    _, near = sample(slice(None), seed=0, y=np.full(1000, 1.0))
    assert near == skewed.drawn
    _, far = sample(slice(None), seed=0, y=np.full(1000, 50.0))
    assert far == skewed.drawn == 1000 * LEAST[0]
    assert 0.8 * 1000 * CAPS[0] < near <= 1000 * CAPS[0]


class Recorded:
    """Scenario y's draws are row y of a table, whichever other scenarios go on."""

    def __init__(self, table):
        self.table, self.used = table, 0

    def means(self, scenarios, groups, size):
        fresh = self.table[scenarios, self.used : self.used + groups * size]
        self.used += groups * size
        return fresh.reshape(-1, groups, size).mean(axis=2).T.copy()


def one_level(row, rule, level):
    """The rule as stated, for one scenario. Return the mean and the count."""
    count, groups = 0, []
    while True:
        groups += np.split(row[count : count + (count or rule.start)], min(4, count or rule.start))
        count = sum(map(len, groups))
        mean = row[:count].mean()
        squares = sum(len(group) * (group.mean() - mean) ** 2 for group in groups)
        variance = (squares + 2 * rule.noise.variance) / (len(groups) + 1)
        way = min((np.clip(mean, *window) - mean for window in rule.windows), key=abs)
        variance += abs(way) * (rule.noise.rise if way > 0 else rule.noise.fall)
        plain = abs(way) >= rule.scores[level] * np.sqrt(variance / count)
        if count >= CAPS[level] or (plain and count >= rule.least[level]):
            return mean, count


@pytest.mark.parametrize(("start", "jumps"), [(1, (0, 0)), (2, (3, 0)), (8, (1, 4))])
def test_each_level_stops_where_the_rule_says(start, jumps):
    rng = np.random.default_rng(start)
    table = rng.standard_normal((150, 1)) + 2 * rng.standard_normal((150, CAPS[0]))
    rule = AdaptiveRule((), start, LEAST, SCORES, Noise(4.0, *jumps), [(-1.5, -1.4), (1.0, 1.0)])
    got, cost = adaptive_means(Recorded(table), np.arange(150), CAPS, rule)
    expected = np.array([[one_level(row, rule, level) for row in table] for level in range(3)])
    np.testing.assert_allclose(got, expected[..., 0], rtol=0, atol=1e-12)
    assert cost == expected[0, :, 1].sum()
