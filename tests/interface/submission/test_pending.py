"""The notes that release 1.0 left about a driver on its way keep their shape and meaning."""

import time

import pytest
from interface.states import running, stored

from nested_dask._interface.submission import pending
from nested_dask._storage.run_store import RunStore

NOTES = [
    {"kind": "local", "pid": 12, "birth": "34", "space": "another host"},
    {"kind": "existing", "pid": 12, "birth": "34", "space": "another host"},
    {"kind": "slurm", "jobs": ["5", "6"], "name": "nd-a", "work": "/not/here"},
    {"kind": "pbs", "jobs": ["5.server"], "name": "nd-a", "work": "/not/here"},
    {"kind": "kubernetes", "job": "nd-a", "namespace": "risk"},
    {"kind": "kubernetes", "job": "nd-a", "grace": 600},
]


@pytest.mark.parametrize("note", NOTES, ids=lambda note: note["kind"])
def test_a_note_is_written_back_as_it_was_read(store, note):
    store = RunStore(store)
    store.note("ticket", note)
    pending.write(store, pending.read(store))
    assert store.notes()["ticket"] == note
    assert pending.expects_driver(store)  # From here, nothing shows that it has gone.


@pytest.mark.parametrize(("silence", "is_expected"), [(300, True), (900, False)])
def test_a_pod_is_expected_back_only_within_its_grace(store, silence, is_expected):
    stored(store, running(updated=time.time() - silence))
    RunStore(store).note("ticket", NOTES[-1])
    assert pending.expects_driver(RunStore(store)) is is_expected
