"""Where things are in a store, and the Zarr 3 metadata that describes them."""

import re
from collections.abc import Sequence

from nested_dask._types import Json

METADATA = "zarr.json"
CHECKPOINTS = "checkpoints"
CONTROL = "control"
LEASES = f"{CONTROL}/leases"
NOTES = f"{CONTROL}/notes"
REQUESTS = f"{CONTROL}/requests"

# A checkpoint is named by its driver's term and a count, so that names sort from old to new.
CHECKPOINT_NAME = re.compile(r"\d{8}-\d{12}")
LEASE_NAME = re.compile(r"\d{8}\.json")

GROUP: Json = {"zarr_format": 3, "node_type": "group"}


def root_metadata(arrays: Json) -> Json:
    """Describe the root group with its members, so that readers need never list the folder."""
    members = {CHECKPOINTS: GROUP, CONTROL: GROUP} | arrays
    consolidated = {"kind": "inline", "must_understand": False, "metadata": members}
    return GROUP | {"consolidated_metadata": consolidated}


def checkpoint_name(term: int, count: int) -> str:
    return f"{term:08}-{count:012}"


def term_of(name: str) -> int:
    """Return the term in the name of a checkpoint or a lease."""
    return int(name[:8])


def lease_key(term: int) -> str:
    return f"{LEASES}/{term:08}.json"


def chunk_key(array: str, position: Sequence[int]) -> str:
    return f"{array}/" + ".".join(["c", *map(str, position)])


def array_metadata(
    dimensions: dict[str, int], chunks: Sequence[int], data_type: str, *, gzip: bool = False
) -> Json:
    """Describe a little-endian array of ``"float64"`` or ``"int64"``."""
    codecs: list[Json] = [{"name": "bytes", "configuration": {"endian": "little"}}]
    if gzip:
        codecs.append({"name": "gzip", "configuration": {"level": 1}})
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(dimensions.values()),
        "dimension_names": list(dimensions),
        "data_type": data_type,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": list(chunks)}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "NaN" if data_type == "float64" else -1,
        "codecs": codecs,
    }
