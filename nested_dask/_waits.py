"""Waits in which no draws are made, such as for a compiler, so that a display can name them."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Wait:
    """It is worth naming once it has lasted ``patience`` seconds."""

    words: str
    patience: float


COMPILING = Wait("compiling for this processor; later runs will not wait for this", 0.1)
COMPILING_MODEL = Wait("compiling the model; later runs of it will not wait for this", 0.1)
# Every run has checks, and only those of a slow model need explaining.
CHECKING = Wait("checking the model before the run, on a few hundred draws", 3.0)

_under_way: list[Wait] = []
_seconds: defaultdict[Wait, float] = defaultdict(float)
_listeners: list[Callable[[Wait], None]] = []


@contextmanager
def waiting(wait: Wait) -> Iterator[None]:
    began = time.monotonic()
    _under_way.append(wait)
    try:
        for listener in tuple(_listeners):
            listener(wait)
        yield
    finally:
        _under_way.remove(wait)
        if wait not in _under_way:  # One may lie within another.
            _seconds[wait] += time.monotonic() - began


def seconds_in(wait: Wait) -> float:
    """Return the time that this process has spent in waits of this kind that have ended."""
    return _seconds[wait]


def is_under_way(wait: Wait) -> bool:
    return wait in _under_way


@contextmanager
def listening(listener: Callable[[Wait], None]) -> Iterator[None]:
    """Have ``listener`` hear of each wait as it begins, in whichever thread of this process."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
