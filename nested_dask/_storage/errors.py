"""The kinds of store error that callers tell apart."""

from nested_dask._errors import StoreError


class StoreBusy(StoreError):
    """Another driver holds the store."""


class LeaseLost(StoreError):
    """This driver no longer holds the store, and must write nothing more."""


class Unavailable(StoreError):
    """The store does not answer, for a reason that may pass."""


class Damaged(StoreError):
    """A stored object is missing, or is not what was written."""
