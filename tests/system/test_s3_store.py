import itertools
import random
import re
import threading
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import obstore
import pytest
import xarray
import zarr
from storage.drivers import driver, hear, wait_until
from storage.scenes import committer, freeze_and_take_over, race_for
from storage.states import bits, state_at, step_of
from system import s3_server
from system.s3_server import ACCESS_KEY, SECRET_KEY, error_reply
from werkzeug.wrappers import Response

from nested_dask import StoreError
from nested_dask._errors import LeaseLost, StoreBusy
from nested_dask._storage.control import process
from nested_dask._storage.control.election import Election
from nested_dask._storage.run_store import RunStore

s3 = s3_server.s3


def bucket(url):
    return obstore.store.S3Store.from_url(url)


def contents(url):
    objects = bucket(url)
    return {e["path"]: bytes(objects.get(e["path"]).bytes()) for e in objects.list().collect()}


@pytest.mark.parametrize("folder", ["", "team/my run+é.zarr"])
def test_a_run_comes_back_whole_and_holds_no_credentials(s3, folder):
    store, state = RunStore(s3.url(folder)), state_at(7, "finished")
    assert s3.requests == []
    assert store.read() is None
    with store.claim() as writer:
        for step in range(5):
            writer.commit(state_at(step))
        writer.commit(state)
    assert bits(RunStore(store.location).read()) == bits(state)
    assert not store.driver_is_alive()
    objects = obstore.store.S3Store(s3.bucket, prefix=folder or None)
    run = xarray.open_zarr(zarr.storage.ObjectStore(objects, read_only=True))
    assert run["mean"].values.tolist() == [[7.0], [3.5], [1.75]]
    stored = contents(s3.url(""))
    assert sum("checkpoints/0" in key for key in stored) == 6
    assert not any(k.encode() in data for k in (ACCESS_KEY, SECRET_KEY) for data in stored.values())
    assert all(path.startswith(f"/{s3.bucket}") for _, path in s3.requests)


def test_requests_and_notes_reach_the_driver_and_polling_is_throttled(s3):
    store = RunStore(s3.url())
    store.note("job", {"id": 123})
    assert (store.notes(), store.read()) == ({"job": {"id": 123}}, None)
    with store.claim(lease_seconds=600) as writer:
        sent = [store.request(rmse=0.1), store.request(stop=True)]
        assert writer.requests() == sent
        writer.acknowledge(sent[:1])
        asked = len(s3.requests)
        assert all(writer.requests() == sent[1:] for _ in range(100))
        assert len(s3.requests) - asked < 10
    assert store.requests() == sent[1:]


def test_a_foreign_prefix_is_untouched_and_its_neighbour_is_free(s3):
    bucket(s3.url("data")).put("prices/today.csv", b"1")
    with pytest.raises(StoreError, match="is not a nested_dask run"):
        RunStore(s3.url("data")).claim()
    assert contents(s3.url("")) == {"data/prices/today.csv": b"1"}
    with RunStore(s3.url("dat")).claim():
        assert RunStore(s3.url("dat")).driver_is_alive()


def test_a_damaged_chunk_is_passed_over(s3):
    store = RunStore(s3.url())
    with store.claim() as writer:
        writer.commit(state_at(1))
        writer.commit(state_at(2))
    chunk = max(
        key for key in contents(s3.url()) if key.startswith("checkpoints/0") and "c.0" in key
    )
    bucket(s3.url()).put(chunk, b"junk")
    state = store.read()
    assert (step_of(state), len(state.activity.notices)) == (1, 1)


def test_a_killed_driver_loses_no_commit(s3):
    store, moments = RunStore(s3.url()), random.Random(0)
    with driver("fork_committers", "-") as parent:
        for _ in range(6):
            with committer(parent, store.location) as (_, unheard):
                first = hear(parent)
                time.sleep(moments.uniform(0, 0.2))
            saved, state = max(map(int, [first, *unheard])), store.read()
            assert step_of(state) in (saved, saved + 1)
            assert state.activity.notices == ()


def test_one_of_several_racing_processes_wins(s3):
    race_for([s3.url(str(round // 2)) for round in range(6)])


def test_a_lease_from_another_host_expires(s3, monkeypatch):
    store = RunStore(s3.url())
    with driver("commit_for_ever", s3.url(), 6) as child:
        hear(child)
        monkeypatch.setattr(process, "pid_space", lambda: "elsewhere")
        with pytest.raises(StoreBusy, match=f"process {child.pid} "):
            store.claim()
    wait_until(lambda: time.sleep(0.2) or not store.driver_is_alive())
    with store.claim():
        assert step_of(store.read()) >= 0


def test_a_frozen_driver_changes_nothing_after_a_takeover(s3):
    moments = random.Random(0)
    with driver("fork_committers", "-") as parent:
        for _ in range(4):
            delay = moments.uniform(0, 0.1)
            freeze_and_take_over(parent, s3.url(), delay, lambda: contents(s3.url()))


@pytest.mark.parametrize("stall_at", range(9))
def test_a_write_delayed_past_a_takeover_changes_nothing(s3, monkeypatch, stall_at):
    """Hold back one request of a commit: a checkpoint's, a deletion or the summary's."""
    store, writes, snapshot = RunStore(s3.url()), itertools.count(), {}
    monkeypatch.setattr(Election, "_is_live", lambda *_: False)
    arrived, let_through = threading.Event(), threading.Event()

    def hold_back(request, forward):
        if request.method in ("PUT", "POST") and next(writes) == stall_at:
            s3.intercept = None
            arrived.set()
            let_through.wait(60)
        return forward()

    with store.claim(lease_seconds=600) as old, ThreadPoolExecutor(1) as pool:
        old.commit(state_at(1))
        s3.intercept = hold_back
        commit = pool.submit(old.commit, state_at(2, "finished"))
        assert arrived.wait(60)
        with store.claim():
            inherited, snapshot = bits(store.read()), contents(s3.url())
            let_through.set()
            with pytest.raises(LeaseLost):
                commit.result()
            assert bits(store.read()) == inherited
            assert snapshot.items() <= contents(s3.url()).items()


@pytest.mark.parametrize("status", [None, 500, 503], ids=["refused", "500", "503"])
def test_a_commit_waits_out_an_outage(s3, status):
    store = RunStore(s3.url())
    with store.claim(lease_seconds=0.5) as writer, ThreadPoolExecutor(1) as pool:
        writer.commit(state_at(1))
        with s3.outage(status):
            commit = pool.submit(writer.commit, state_at(2))
            assert writer.requests() == []
            with pytest.raises(StoreError, match="tried for 1 s"):
                RunStore(s3.url(), patience=1).read()
            assert not commit.done()
        commit.result()
        wait_until(store.driver_is_alive)
    assert step_of(store.read()) == 2


def test_writes_whose_replies_are_lost_are_repeated_harmlessly(s3):
    seen = set()

    def lose_first_reply(request, forward):
        reply = forward()
        if request.method != "PUT" or request.path in seen:
            return reply
        seen.add(request.path)
        return error_reply(500, "InternalError")

    s3.intercept = lose_first_reply
    store = RunStore(s3.url())
    with store.claim() as writer:
        writer.commit(state_at(1))
    assert (step_of(store.read()), store.read().activity.notices) == (1, ())


def test_a_refusal_is_reported_at_once_and_without_the_key(s3):
    with s3.outage(403, "InvalidAccessKeyId"), pytest.raises(StoreError) as caught:
        RunStore(s3.url()).claim()
    assert "403 InvalidAccessKeyId" in str(caught.value)
    assert ACCESS_KEY not in "".join(traceback.format_exception(caught.value))
    assert len(s3.requests) == 1


def test_a_missing_bucket_is_named(s3):
    with pytest.raises(StoreError, match=r"s3://absent/run: .*NoSuchBucket"):
        RunStore("s3://absent/run").read()


@pytest.mark.parametrize(
    ("unset", "advice"),
    [
        (["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"], "no S3 credentials"),
        (["AWS_SECRET_ACCESS_KEY"], "set both"),
        (["AWS_ALLOW_HTTP"], "AWS_ALLOW_HTTP=true"),
    ],
)
def test_missing_settings_are_named_before_any_request(s3, monkeypatch, unset, advice):
    for name in unset:
        monkeypatch.delenv(name)
    with pytest.raises(StoreError, match=advice):
        RunStore(s3.url()).read()
    assert s3.requests == []


def failing_deletes(code, fails):
    """Answer as S3 does when it accepts a request to delete, and fails for a key in it."""

    def intercept(request, forward):
        if request.method == "DELETE" and fails(request.path):  # As older obstores ask.
            return error_reply(403, "AccessDenied")
        keys = re.findall("<Key>(.*?)</Key>", request.get_data().decode(errors="replace"))
        if request.method != "POST" or not (key := next(filter(fails, keys), None)):
            return forward()
        error = f"<Error><Key>{key}</Key><Code>{code}</Code><Message>No</Message></Error>"
        return Response(f"<DeleteResult>{error}</DeleteResult>")

    return intercept


@pytest.mark.parametrize("code", ["AccessDenied", "InternalError"])
def test_a_bucket_that_deletes_nothing_ends_no_run_and_is_tidied_when_it_can_be(s3, code):
    store, s3.intercept = RunStore(s3.url()), failing_deletes(code, bool)
    store.claim().release()
    with store.claim() as writer:
        request = store.request(stop=True)
        for step in range(6):
            writer.commit(state_at(step))
        writer.acknowledge([request])
        assert (step_of(store.read()), store.requests()) == (5, [])
        s3.intercept = None
        writer.commit(state_at(6))
    assert sum("checkpoints/0" in key for key in contents(s3.url())) == 6


def test_a_checkpoint_that_cannot_be_deleted_keeps_no_other(s3):
    s3.intercept = failing_deletes("AccessDenied", lambda key: "000000000001/" in key)
    with RunStore(s3.url()).claim() as writer:
        for step in range(8):
            writer.commit(state_at(step))
    assert sum("checkpoints/0" in key for key in contents(s3.url())) == 8


def with_etags(gives, takes, otherwise):
    """Spell ETags in one way, and on an If-Match that is not spelt in another, refuse or ignore."""

    def intercept(request, forward):
        if tag := request.headers.get("If-Match"):
            if tag == takes.format(tag.strip('"')):
                request.environ["HTTP_IF_MATCH"] = '"{}"'.format(tag.strip('"'))
            elif otherwise == "ignore":
                del request.environ["HTTP_IF_MATCH"]
            else:
                return error_reply(*otherwise)
        reply = forward()
        if tag := reply.headers.get("ETag"):
            reply.headers["ETag"] = gives.format(tag.strip('"'))
        return reply

    return intercept


@pytest.mark.parametrize(
    "dialect",
    [
        ('"{}"', "{}", (412, "PreconditionFailed")),
        ('"{}"', "{}", "ignore"),
        ("{}", '"{}"', (412, "PreconditionFailed")),
        ('W/"{}"', '"{}"', (412, "PreconditionFailed")),
    ],
    ids=["ceph", "ignores quoted", "gives bare", "gives weak"],
)
@pytest.mark.parametrize("wait", [False, True])
def test_other_spellings_of_etags_renew_the_lease_and_still_fence_a_writer(s3, dialect, wait):
    store, s3.intercept = RunStore(s3.url()), with_etags(*dialect)
    with store.claim(wait=wait, patience=0) as writer:
        writer.commit(state_at(1))
        writer.commit(state_at(2, "finished"))
        overtake = partial(bucket(s3.url()).put, "zarr.json", b"a successor's")
        with pytest.raises(StoreError, match="something else is writing"):
            writer._backend.put("zarr.json", b"late", overtake)
    assert not RunStore(s3.url()).driver_is_alive()
    assert not [key for key in contents(s3.url()) if "probe" in key]


@pytest.mark.parametrize(
    ("header", "reply", "words"),
    [
        ("If-None-Match", None, "it ignores If-None-Match"),
        ("If-Match", None, "it ignores If-Match"),
        ("If-Match", (412, "PreconditionFailed"), "refuses a write with the right ETag"),
        ("If-Match", (501, "NotImplemented"), "has no conditional writes"),
    ],
)
def test_a_bucket_without_conditional_writes_is_refused_and_can_still_be_read(
    s3, header, reply, words
):
    def intercept(request, forward):
        if request.environ.pop(f"HTTP_{header.upper().replace('-', '_')}", None) and reply:
            return error_reply(*reply)
        return forward()

    store = RunStore(s3.url())
    with store.claim() as writer:
        writer.commit(state_at(1))
    before, s3.intercept = contents(s3.url()), intercept
    with pytest.raises(StoreError, match=f"cannot keep two drivers apart, .*{words}"):
        store.claim()
    assert (step_of(store.read()), contents(s3.url())) == (1, before)


def test_a_bucket_whose_listings_lag_is_refused(s3):
    def hide_new_objects(request, forward):
        reply = forward()
        if request.args.get("prefix", "").endswith("control/"):
            reply.data = re.sub(rb"(?s)<Contents>.*</Contents>", b"", reply.data)
        return reply

    s3.intercept = hide_new_objects
    with pytest.raises(StoreError, match="does not list an object that was just written"):
        RunStore(s3.url()).claim()


def test_the_endpoint_for_s3_outranks_the_one_for_all_services(s3, monkeypatch):
    endpoint = s3.environment["AWS_ENDPOINT_URL"]
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", endpoint)
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{endpoint}/elsewhere")
    assert RunStore(s3.url()).read() is None
    assert {path.rstrip("/") for _, path in s3.requests} == {f"/{s3.bucket}"}
