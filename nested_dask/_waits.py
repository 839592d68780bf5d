"""Waits in which no draws are made, such as for a compiler, so that a display can name them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

COMPILING = "compiling for this processor, which only the first run waits for"
COMPILING_MODEL = "compiling the model, which later runs of it need not wait for"

_listeners: list[Callable[[str], None]] = []


def announce(wait: str) -> None:
    """Say that a wait begins. Any thread may."""
    for listener in tuple(_listeners):
        listener(wait)


@contextmanager
def listening(listener: Callable[[str], None]) -> Iterator[None]:
    """Have ``listener`` hear of the waits in this process."""
    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
