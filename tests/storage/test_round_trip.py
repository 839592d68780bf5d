import json
import struct
import subprocess
import sys
import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from storage.states import SEED, bits, contents, state_at, step_of

from nested_dask._calibration.goal import Goal
from nested_dask._calibration.reporting.run_estimate import RunEstimate
from nested_dask._sampling.plan import Plan
from nested_dask._statistics.ledger import Ledger, Piece
from nested_dask._statistics.moments import Moments
from nested_dask._storage import strict_json
from nested_dask._storage.run_store import RunStore
from nested_dask._storage.state import Activity, Identity

any_float = st.floats() | st.binary(min_size=8, max_size=8).map(lambda b: struct.unpack("d", b)[0])
names = st.sampled_from(["", "$float", "$pairs", "sha256", "NaN", '"\\\n', "é\ud800"])
leaves = st.none() | st.booleans() | st.integers() | any_float | names
values = st.recursive(
    leaves, lambda inner: st.lists(inner) | st.dictionaries(names, inner), max_leaves=8
)
documents = st.dictionaries(names, values, max_size=3)
positive = st.floats(1e-300, 1e300)
plans = st.builds(Plan, inner=st.integers(1, 9), samples=st.just([7, 5]), alpha=positive)
goals = st.builds(
    Goal, st.just("mlmc") | plans, st.none() | positive | st.dictionaries(names, positive)
)


@st.composite
def ledgers(draw):
    columns, features = draw(st.integers(0, 3)), draw(st.integers(1, 2))
    tables = arrays(np.float64, (columns, 3 + features, features)) | st.just(
        np.arange(24.0).reshape(2, 4, 3).T
    )
    moments = st.builds(Moments, st.integers(0, 2**70), st.integers(0, 2**70), tables)
    starts = draw(st.lists(st.integers(0, 2**40), unique=True, max_size=3))
    waiting = {start: Piece(start, start + 1, draw(moments)) for start in starts}
    return Ledger(draw(st.integers(0, 2**40)), draw(st.none() | moments), waiting)


def refuse(constant):
    raise AssertionError(f"{constant} is not JSON")


@given(values)
def test_json_is_strict_and_keeps_every_bit(value):
    data = strict_json.dumps(value)
    json.loads(data, parse_constant=refuse)
    assert bits(strict_json.loads(data)) == bits(value)


def test_json_takes_numpy_numbers_and_keeps_keys_that_are_not_text():
    data = strict_json.dumps({1: np.float64(0.1), (2, 3): [np.int64(4), np.array([np.inf])]})
    assert strict_json.loads(data) == {1: 0.1, (2, 3): [4, [np.inf]]}


def test_any_state_comes_back_bit_for_bit(tmp_path):
    store = RunStore(tmp_path)
    keys = st.lists(st.integers(0, 99), max_size=3).map(tuple)

    @settings(max_examples=25)
    @given(st.integers(0, 2**128), documents, goals, st.dictionaries(keys, ledgers(), max_size=3))
    def check(seed, document, goal, books):
        state = replace(
            state_at(seed % 5),
            identity=Identity(seed, document),
            goal=goal,
            ledgers=books,
            activity=Activity(notices=("a", "b")),
        )
        writer.commit(state)
        assert bits(store.read()) == bits(state)
        assert bits(store.read(ledgers=False)) == bits(replace(state, ledgers={}))

    with store.claim() as writer:
        check()
    for name, data in contents(tmp_path).items():
        if name.endswith(".json"):
            json.loads(data, parse_constant=refuse)


def test_zarr_and_xarray_read_the_store_without_warnings(tmp_path):
    store, state = RunStore(tmp_path), state_at(7, "finished")
    with warnings.catch_warnings(action="error"), store.claim() as writer:
        assert not xarray.open_zarr(tmp_path).data_vars
        writer.commit(replace(state_at(0), ledgers={}, estimate=RunEstimate({}, "pilot", "", 0)))
        assert xarray.open_zarr(tmp_path).load().sizes == {"level": 0, "entry": 0}
        writer.commit(state)
        store.request(stop=True)
        run = xarray.open_zarr(tmp_path).load()
        assert "mean" in list(zarr.open_group(tmp_path, mode="r", use_consolidated=False))
        checkpoints = dict(zarr.open_group(tmp_path / "checkpoints", mode="r").arrays())
    assert run["mean"].dims == ("level", "entry")
    assert run["inner_count"].values.tolist() == [[4], [8], [16]]
    assert run["samples"].values.tolist() == [[107]] * 3
    assert run["mean"].values.tolist() == [[7.0], [3.5], [1.75]]
    assert run["variance"].values.tolist() == [[1.0], [0.5], [0.25]]
    assert (run["value"].item(), run["rmse"].item()) == (7 / 3, 0.5)
    assert (int(run.seed), run.status, run.format_version) == (SEED, "finished", 2)
    first = state.ledgers[0, 0].total.table.ravel()
    np.testing.assert_array_equal(checkpoints[run.checkpoint][: first.size], first)


def test_the_summary_sets_quantities_side_by_side_across_chunks(tmp_path):
    state = state_at(1)
    scalar = state.estimate.quantities[""]
    row = [float(entry) for entry in range(300)]
    levels = [replace(scalar.levels[0], mean=[x + n for x in row], variance=row) for n in range(20)]
    vector = replace(scalar, labels=["x"] * 300, value=row, std_error=row, bias=row, levels=levels)
    readings = {"one": scalar, "many": vector}
    with RunStore(tmp_path).claim() as writer:
        writer.commit(replace(state, estimate=replace(state.estimate, quantities=readings)))
    run = xarray.open_zarr(tmp_path).load()
    assert run.quantities == ["one"] + ["many"] * 300
    np.testing.assert_array_equal(run["mean"][:, 1:], np.add.outer(range(20), row))
    np.testing.assert_array_equal(run["mean"][:, 0], [1.0, 0.5] + [np.nan] * 18)


def test_the_store_does_not_grow_with_commits_or_drivers(tmp_path):
    store, sizes = RunStore(tmp_path), []
    for commits in (3, 1, 1, 30):
        with store.claim() as writer:
            for _ in range(commits):
                writer.commit(state_at(4))
        files = contents(tmp_path)
        sizes.append((len(files), sum(map(len, files.values()))))
    assert sizes[-1][0] == sizes[0][0]
    assert max(size for _, size in sizes) < 1.01 * sizes[0][1]
    assert step_of(store.read()) == 4


@pytest.mark.parametrize("ledgers", [False, True])
def test_reading_imports_nothing_heavy(tmp_path, ledgers):
    with RunStore(tmp_path).claim() as writer:
        writer.commit(state_at(1))
    code = f"""
import sys
from nested_dask._storage.run_store import RunStore
store = RunStore(sys.argv[1])
assert store.read(ledgers={ledgers}).decision.round == 1 and not store.driver_is_alive()
print(*{{"dask", "numba", "obstore", "scipy", "zarr"}}.intersection(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", code, tmp_path]).split() == []
