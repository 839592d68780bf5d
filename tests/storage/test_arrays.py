"""What Zarr writes for a store is the store's format, and the same bytes each time."""

import time

import numpy as np
import zarr
from storage.states import contents, state_at, step_of

from nested_dask._storage.arrays import encoded
from nested_dask._storage.run_store import RunStore


def test_a_chunk_depends_on_the_term_and_not_on_the_clock(monkeypatch):
    # Equal bytes from two drivers would have equal S3 tags, and let a late write through.
    def chunks(term):
        return encoded(np.full(5, np.nan), {"entry": 4}, term)[1]

    first = chunks(1)
    monkeypatch.setattr(time, "time", lambda: 1e9)
    assert list(first) == ["c.0", "c.1"]
    assert chunks(1) == first
    assert set(chunks(2).values()).isdisjoint(first.values())


def test_a_users_zarr_settings_change_no_byte(tmp_path):
    def arrays_in(folder):
        with RunStore(folder).claim() as writer:
            writer.commit(state_at(3, "finished"))
        assert step_of(RunStore(folder).read()) == 3
        return [
            data for key, data in sorted(contents(folder).items()) if "control/" not in str(key)
        ]

    settings = {"default_zarr_format": 2, "array.order": "F", "json_indent": 8}
    usual = arrays_in(tmp_path / "usual")
    with zarr.config.set(settings):
        assert arrays_in(tmp_path / "other") == usual
