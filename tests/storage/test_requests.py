import math
import time

import pytest
from storage.states import state_at

from nested_dask import InputError, StoreError
from nested_dask._storage.run_store import RunStore


def test_requests_keep_their_order_whatever_the_clock_says(tmp_path, monkeypatch):
    sender = RunStore(tmp_path)
    with RunStore(tmp_path).claim() as writer:
        assert writer.requests() == []
        for workers in range(12):
            monkeypatch.setattr(time, "time", lambda workers=workers: 1e9 - workers)
            sender.request(workers=workers)
        assert [request.workers for request in writer.requests()] == list(range(12))


def test_a_request_stays_until_some_driver_acknowledges_it(tmp_path):
    store = RunStore(tmp_path)
    with store.claim() as writer:
        store.request(rmse=0.1)
        seen = writer.requests()
        store.request(rmse={"var": 0.01})
        store.request(stop=True)
        writer.acknowledge(seen + seen)
    with store.claim() as writer:
        pending = [(request.stop, request.rmse) for request in writer.requests()]
        assert pending == [(False, {"var": 0.01}), (True, None)]


@pytest.mark.parametrize(
    "fields",
    [{}, {"rmse": 0}, {"rmse": math.nan}, {"rmse": {}}, {"rmse": {"a": -1}}, {"workers": 1.5}],
    ids=str,
)
def test_a_bad_request_is_refused_to_its_sender(tmp_path, fields):
    store = RunStore(tmp_path)
    store.note("job", {})
    with pytest.raises(InputError):
        store.request(**fields)
    assert store.requests() == []


def test_a_garbled_request_is_passed_over(tmp_path):
    store = RunStore(tmp_path)
    with store.claim() as writer:
        store.request(rmse=0.5)
        [path] = tmp_path.glob("control/requests/*")
        path.write_bytes(path.read_bytes().replace(b'"rmse":0.5', b'"rmse":0.1'))
        stop = store.request(stop=True)
        assert writer.requests() == [stop]


def test_a_request_makes_no_store(tmp_path):
    with pytest.raises(StoreError, match="there is no run at"):
        RunStore(tmp_path / "typo").request(stop=True)
    assert not list(tmp_path.iterdir())


def test_a_note_makes_a_run_that_has_no_checkpoint_yet(tmp_path):
    store = RunStore(tmp_path / "new" / "run.zarr")
    assert (store.exists(), store.notes()) == (False, {})
    store.note("job", {"id": "122"})
    store.note("job", {"id": "123", "sha256": math.inf})
    assert (store.exists(), store.read(), store.holder()) == (True, None, None)
    store.request(stop=True)
    with store.claim() as writer:
        writer.commit(state_at(1))
        assert writer.requests()[0].stop
    assert store.notes() == {"job": {"id": "123", "sha256": math.inf}}


def test_a_note_cannot_be_named_out_of_its_folder(tmp_path):
    with pytest.raises(InputError, match="a note is named"):
        RunStore(tmp_path).note("../../zarr", {})
    assert not list(tmp_path.iterdir())
