import numpy as np
import pytest

import nested_dask as nd
from nested_dask._sampling.adaptive import Rule, adaptive_means

CAPS, LEAST, SCORES = (256, 64, 16), [8, 4, 2], [3.0, 2.0, 1.0]
COUNT = 100_000


def skewed(rng, y, k):
    skewed.drawn += len(y) * k
    return y[:, None] + 2 * (rng.exponential(size=(len(y), k)) - 1)


def sample(rungs, seed, y=None):
    model = nd.Model(lambda rng, n: rng.standard_normal(n), skewed)
    draws, skewed.drawn = model._draws(np.random.SeedSequence(seed)), 0
    rule = Rule(2, LEAST[rungs], SCORES[rungs], 4.0, 0.0, 0.0, [(1.0, 1.0)]).to_text()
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


class Recorded:
    """Scenario y's draws are row y of a table, whichever other scenarios go on."""

    def __init__(self, table):
        self.table, self.used = table, 0

    def means(self, scenarios, groups, size):
        fresh = self.table[scenarios, self.used : self.used + groups * size]
        self.used += groups * size
        return fresh.reshape(-1, groups, size).mean(axis=2).T.copy()


def one_rung(row, rule, rung):
    """The rule as stated, for one scenario. Return the mean and the count."""
    count, groups = 0, []
    while True:
        groups += np.split(row[count : count + (count or rule.start)], min(4, count or rule.start))
        count = sum(map(len, groups))
        mean = row[:count].mean()
        squares = sum(len(group) * (group.mean() - mean) ** 2 for group in groups)
        variance = (squares + 2 * rule.variance) / (len(groups) + 1)
        way = min((np.clip(mean, *window) - mean for window in rule.windows), key=abs)
        variance += abs(way) * (rule.rise if way > 0 else rule.fall)
        plain = abs(way) >= rule.scores[rung] * np.sqrt(variance / count)
        if count >= CAPS[rung] or (plain and count >= rule.least[rung]):
            return mean, count


@pytest.mark.parametrize(("start", "jumps"), [(1, (0, 0)), (2, (3, 0)), (8, (1, 4))])
def test_each_rung_stops_where_the_rule_says(start, jumps):
    rng = np.random.default_rng(start)
    table = rng.standard_normal((150, 1)) + 2 * rng.standard_normal((150, CAPS[0]))
    rule = Rule(start, LEAST, SCORES, 4.0, *jumps, [(-1.5, -1.4), (1.0, 1.0)])
    got, cost = adaptive_means(Recorded(table), np.arange(150), CAPS, rule.to_text())
    expected = np.array([[one_rung(row, rule, rung) for row in table] for rung in range(3)])
    np.testing.assert_allclose(got, expected[..., 0], rtol=0, atol=1e-12)
    assert cost == expected[0, :, 1].sum()
