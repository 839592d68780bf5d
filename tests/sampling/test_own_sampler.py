"""A sampler that the package has never heard of runs, is stored, and resumes."""

import time
from dataclasses import dataclass

import numpy as np
import pytest
from scipy.stats import norm

import nested_dask as nd
from nested_dask._sampling.bias_decay import NO_EXPANSION
from nested_dask._sampling.blocks import LevelRule
from nested_dask._sampling.hierarchy import LevelHierarchy, doublings
from nested_dask._sampling.sampler import Sampler
from nested_dask._sampling.samplers import SAMPLERS
from nested_dask._statistics.moments import Moments, Summary
from nested_dask._storage.run_store import RunStore
from nested_dask._variants import Memory, Variant

MODEL = nd.Model(
    lambda rng, n: rng.standard_normal(n),
    lambda rng, y, k: y[:, None] + rng.standard_normal((len(y), k)),
)


@dataclass(frozen=True)
class Centre(Memory, kind="shrinking"):
    value: float


@dataclass(frozen=True, eq=False)
class WithRows(Summary, kind="with rows"):
    """Keeps a count for each of three rows, beside the moments."""

    by_row: np.ndarray

    def merged(self, later):
        both = Moments(self.count, self.draws, self.table).merged(later)
        return WithRows(both.count, both.draws, both.table, self.by_row + later.by_row)


@dataclass(frozen=True)
class ShrinkingRule(LevelRule, kind="shrunken means"):
    """Each mean counts the centre of X as one more draw."""

    centre: float

    def draw(self, problem, stream, seed, block):
        moments = super().draw(problem, stream, seed, block)
        by_row = np.bincount([block % 3], [moments.count], minlength=3)
        return WithRows(moments.count, moments.draws, moments.table, by_row)

    def rows(self, stream):
        return np.ones(len(stream.inner_counts), dtype=np.int64)

    def inner_means(self, draws, scenarios, stream):
        size = stream.inner_counts[-1]
        sums = size * draws.means(scenarios, stream.inner_count // size, size).cumsum(axis=0)
        x = [(sums[k // size - 1] + self.centre) / (k + 1) for k in stream.inner_counts]
        return np.array(x), len(scenarios) * stream.inner_count


class Hierarchy(LevelHierarchy):
    def moments(self, total):
        return Moments(total.count, total.draws, total.table)

    def describe(self, estimator, coupling=""):
        return "mlmc", "shrunken means"


class ShrinkingSampler(Sampler):
    name, number = "shrinking", 99

    def serves(self, request):
        return request.method == "auto"

    def is_favoured(self, setting):
        return True

    def start(self, setting, earlier, progress):
        return Centre(setting.pilot.centre.item())

    def hierarchy(self, setting, memory, key):
        return Hierarchy(
            key=key,
            rule=ShrinkingRule(setting.grids, memory.value),
            block_schedule=setting.block_schedule,
            inner_counts=doublings(2),
            first_level=3,
            depth=2,
            bias_decay=NO_EXPANSION,
            onset=setting.pilot.onset,
            orders=(),
        )


@pytest.fixture
def only_ours():
    """A trial might find another sampler cheaper, so the package's own step aside."""
    theirs, SAMPLERS[:] = list(SAMPLERS), [ShrinkingSampler()]
    yield theirs
    SAMPLERS[:] = theirs


def estimate(**settings):
    return nd.estimate(MODEL, nd.Exceedance(1.0), seed=1, workers=0, progress=False, **settings)


def test_it_runs_through_a_store_and_a_resume_with_the_same_bits(only_ours, tmp_path):
    whole = estimate(rmse=1.5e-3)
    assert whole.converged
    assert whole.description == "shrunken means"
    assert abs(whole.value - norm.sf(1.0)) < 4 * whole.rmse

    run = nd.start(MODEL, nd.Exceedance(1.0), rmse=1.5e-3, seed=1, workers=0, store=tmp_path)
    while run.snapshot().cost < 10_000:
        time.sleep(0.001)
    run.stop()
    assert run.wait().cost < whole.cost
    assert isinstance(RunStore(tmp_path).read().decision.state.memories["shrinking"], Centre)
    resumed = estimate(rmse=1.5e-3, store=tmp_path)
    assert (resumed.value, resumed.cost) == (whole.value, whole.cost)
    totals = [ledger.total for ledger in RunStore(tmp_path).read().ledgers.values()]
    assert totals
    assert all(total.by_row.sum() == total.count for total in totals)


def test_it_takes_its_turn_beside_the_others(only_ours):
    SAMPLERS[:0] = only_ours
    result = estimate(rmse=2e-4)
    state = result._state.decision.state
    assert {"shrinking", "sobol"} <= state.memories.keys()
    assert abs(result.value - norm.sf(1.0)) < 4 * result.rmse


def test_a_program_without_it_shows_the_run_and_refuses_to_resume(only_ours, tmp_path, monkeypatch):
    first = estimate(rmse=1e-2, store=tmp_path)
    SAMPLERS[:] = only_ours
    for kind in ("shrinking", "shrunken means", "with rows"):
        monkeypatch.delitem(Variant.classes, kind)
    with RunStore(tmp_path).claim() as writer:
        writer.commit(RunStore(tmp_path).read())
    assert nd.load(tmp_path).value == first.value
    with pytest.raises(nd.StoreError, match="sampler 'shrinking', which this program lacks"):
        estimate(rmse=1e-3, store=tmp_path)
    monkeypatch.undo()
    SAMPLERS[:] = [ShrinkingSampler()]
    assert estimate(rmse=5e-3, store=tmp_path).cost > first.cost
