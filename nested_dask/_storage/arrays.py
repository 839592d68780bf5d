"""Arrays as zarr-python encodes them, in memory, for a backend to commit key by key.

Zarr's own stores neither sync a file nor refuse a writer that has lost its lease, so they never
touch a run. Importing Zarr takes as long as all of ``status``, so only writers import this.
"""

import gzip
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BytesCodec, GzipCodec
from zarr.storage import MemoryStore

from nested_dask._storage.layout import METADATA
from nested_dask._types import Json

_GZIP = GzipCodec(level=1)  # Higher levels are slower, and what there is to save is padding.


def encoded(
    values: NDArray[Any], chunk_shape: Mapping[str, int], term: int | None = None
) -> tuple[Json, dict[str, bytes]]:
    """Return an array's metadata and its chunks by key. ``chunk_shape`` names the dimensions.

    With a driver's ``term``, the chunks are compressed, and they and the metadata all hold it.
    """
    objects: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(objects),
        data=values,
        chunks=tuple(chunk_shape.values()),
        dimension_names=tuple(chunk_shape),
        fill_value=np.nan if values.dtype.kind == "f" else -1,
        attributes={} if term is None else {"term": term},
        # The rest is the store's format, which a user's zarr.config must not change.
        zarr_format=3,
        chunk_key_encoding={"name": "default", "separator": "."},
        filters=None,
        serializer=BytesCodec(endian="little"),
        compressors=None,
        config={"write_empty_chunks": True},
    )
    metadata = json.loads(objects.pop(METADATA).to_bytes())
    chunks = {key: objects[key].to_bytes() for key in sorted(objects)}
    if term is None:
        del metadata["attributes"]
        return metadata, chunks
    # Zarr's gzip would stamp a chunk with the clock, in place of the term. It also needs a pool
    # of threads, which Python has closed by the time that a background run saves itself at exit.
    metadata["codecs"].append(_GZIP.to_dict())
    return metadata, {k: gzip.compress(c, _GZIP.level, mtime=term) for k, c in chunks.items()}
