"""Where things are in a store, and the Zarr 3 metadata of its groups."""

import re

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

# By hand: those who only leave a note make groups too, and must not wait for Zarr's import.
GROUP: Json = {"zarr_format": 3, "node_type": "group"}


def root_metadata(arrays: Json) -> Json:
    """Describe the root group with its members, so that readers need never list the folder.

    Zarr's own consolidation would list the checkpoints, and warn the user at every call.
    """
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
