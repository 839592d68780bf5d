import json
import sys
from pathlib import Path

import pytest
import zarr
from storage.states import contents, state_at, step_of

from nested_dask import InputError, StoreError
from nested_dask._storage import format as store_format
from nested_dask._storage import strict_json
from nested_dask._storage.run_store import RunStore


@pytest.fixture
def run(tmp_path):
    with RunStore(tmp_path).claim() as writer:
        writer.commit(state_at(1, "finished"))
    return tmp_path


def rewrite_checkpoints(folder, change):
    for path in folder.glob("checkpoints/0*/zarr.json"):
        attributes = strict_json.unsealed(path.read_bytes())
        change(attributes)
        path.write_bytes(strict_json.sealed(attributes))


def assert_refused_and_untouched(location, folder, message):
    store, before = RunStore(location), (contents(folder), sorted(folder.rglob("*")))
    uses = [store.read, store.claim, lambda: store.request(stop=True), lambda: store.note("a", {})]
    for use in uses:
        with pytest.raises(StoreError, match=message):
            use()
    assert (contents(folder), sorted(folder.rglob("*"))) == before


@pytest.mark.parametrize(
    "name", ["thesis.tex", ".hidden", "zarr.json", "checkpoints/epoch-1.pt", "control/zarr.json"]
)
def test_a_folder_of_something_else_is_never_written_into(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("[]")
    assert_refused_and_untouched(tmp_path, tmp_path, "is not a nested_dask run")


def test_another_zarr_group_is_never_written_into(tmp_path):
    zarr.create_group(tmp_path, attributes={"format_version": 1})
    assert_refused_and_untouched(tmp_path, tmp_path, "is not a nested_dask run")


def test_a_file_is_never_written_over(tmp_path):
    (tmp_path / "run").write_text("mine")
    assert_refused_and_untouched(tmp_path / "run", tmp_path, "Not a directory|[Ii]nvalid")


def test_a_fresh_volume_counts_as_empty(tmp_path):
    (tmp_path / "lost+found").mkdir()
    with RunStore(tmp_path).claim():
        assert RunStore(tmp_path).read() is None


def test_a_newer_format_is_refused_by_name_and_number(run):
    root = json.loads((run / "zarr.json").read_text())
    root["attributes"]["format_version"] = 99
    (run / "zarr.json").write_text(json.dumps(root))
    assert_refused_and_untouched(run, run, "nested_dask run of format version 99.*upgrade")


def test_a_newer_checkpoint_is_not_taken_for_damage(run):
    rewrite_checkpoints(run, lambda attributes: attributes.update(format_version=7))
    with pytest.raises(StoreError, match="format version 7"):
        RunStore(run).read()


def test_unknown_fields_are_passed_over(run):
    def extend(attributes):
        state = attributes["state"]
        reading, order = state["assessment"]["readings"][""], state["course"]["orders"][0]
        records = [state[name] for name in ("identity", "goal", "course", "activity")]
        records += [reading, reading["levels"][0], reading["curve"], order, order["stream"]]
        for record in (attributes, state, state["ledgers"][0], state["history"][0], *records):
            record["from_the_future"] = {"a": [1]}

    rewrite_checkpoints(run, extend)
    assert step_of(RunStore(run).read()) == 1


def test_an_older_checkpoint_goes_through_its_migration(run, monkeypatch):
    last = store_format.VERSION - 1

    def age(attributes):
        attributes.update(format_version=last, old_state=attributes.pop("state"))

    rewrite_checkpoints(run, age)
    monkeypatch.setitem(
        store_format.MIGRATIONS, last, lambda old: old | {"state": old["old_state"]}
    )
    assert step_of(RunStore(run).read()) == 1


def test_a_sound_checkpoint_that_makes_no_sense_is_an_error(run):
    rewrite_checkpoints(run, lambda attributes: attributes["state"]["goal"].update(method="new"))
    with pytest.raises(StoreError, match="cannot understand it: unknown method 'new'"):
        RunStore(run).read()


def test_locations_are_absolute_and_looking_touches_nothing(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    path = tmp_path / "my run #1.zarr"
    for location in (path, path.name, Path(path.name), path.as_uri(), f"~/{path.name}/"):
        store = RunStore(location)
        assert store.location == str(path)
        assert (store.read(), store.holder(), store.requests()) == (None, None, [])
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "location",
    [
        "",
        None,
        "gs://bucket/hunter2",
        "https://me:hunter2@localhost/run",
        "file://hunter2/run",
        "s3://key:hunter2@bucket/run",
        "s3://key:hunter2/more@bucket/run",
        "s3://bucket/run?token=hunter2",
        "s3://bucket/../run",
        "s3://",
        Path("s3://bucket/run"),
        Path("gs://bucket/run"),
        Path("file:///data/run"),
    ],
)
def test_a_bad_location_is_refused_without_repeating_secrets(location):
    with pytest.raises(InputError) as caught:
        RunStore(location)
    assert "hunter2" not in str(caught.value)


def test_s3_without_obstore_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "obstore", None)
    with pytest.raises(StoreError, match=r"pip install '\.\[s3\]'"):
        RunStore("s3://bucket/run")
