"""Records of which there are several kinds, such as one for each sampler or quantity."""

from dataclasses import dataclass
from typing import ClassVar

from nested_dask._types import Json


class Variant:
    """A frozen dataclass that a store knows by its ``kind``: ``class A(Base, kind="a")``.

    A kind is written to stores, so it must never change.
    """

    kind: ClassVar[str]
    classes: ClassVar[dict[str, type["Variant"]]] = {}

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind is None:
            return
        if Variant.classes.get(kind, cls).__name__ != cls.__name__:
            raise TypeError(f"the kind {kind!r} belongs to {Variant.classes[kind].__name__}")
        cls.kind, Variant.classes[kind] = kind, cls


@dataclass(frozen=True)
class Unread(Variant):
    """A stored record whose class is not imported. It is written back as it was.

    Showing a run needs none of these classes, and so does not wait for Numba.
    """

    fields: Json


class Memory(Variant):
    """What a sampler keeps from one round to the next."""
