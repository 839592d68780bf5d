"""Driving a run in the calling thread, with progress, until it ends or a signal comes."""

import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import TYPE_CHECKING

from nested_dask._interface.display.progress import showing_progress
from nested_dask._shell import command_line as quoted
from nested_dask._storage.state import RunState

if TYPE_CHECKING:
    from nested_dask._execution.driver.job import Job

# A wrapper such as `timeout` passes on a Ctrl-C that the terminal has already sent.
_ECHO_SECONDS = 0.1  # Longer ignores a slower echo, and a user's own second press.


def drive(job: "Job", progress: bool) -> tuple[RunState, int | None]:
    """Return a run's last state, which is saved, and the signal that cut it short, if any."""
    from nested_dask._execution.driver.session import Session

    signals: list[tuple[int, float]] = []

    def interrupt(number: int, frame: FrameType | None) -> None:
        signals.append((number, now := time.monotonic()))
        if number == signal.SIGINT and now - signals[0][1] > _ECHO_SECONDS:
            raise KeyboardInterrupt  # The user will not wait for a block, or for the store.
        session.driver.stop("interrupted")

    with showing_progress(progress) as watch:
        session = Session(job)
        with _handling_signals(interrupt):
            state = session.drive(watch)
    return state, signals[0][0] if signals else None


def how_to_resume(job: "Job", state: RunState, *, command_line: bool) -> str:
    """Return a sentence on how to carry on with a run that was cut short."""
    if job.store is None:
        option = "--store run.zarr" if command_line else "store='run.zarr'"
        return f"Nothing was saved. With {option}, a run can be carried on."
    location = job.store.location
    if command_line:
        return f"The work is saved. To carry on: nested-dask resume {quoted(location)}"
    problem = "" if state.identity.source else ", model=..., quantity=..."
    return f"The work is saved. To carry on, repeat the call, or nd.resume({location!r}{problem})."


def is_interactive() -> bool:
    """Return whether this is a notebook or a prompt, where someone can look at a result."""
    ipython = sys.modules.get("IPython")
    return hasattr(sys, "ps1") or bool(ipython and ipython.get_ipython())


@contextmanager
def _handling_signals(handler: Callable[[int, FrameType | None], None]) -> Iterator[None]:
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) is not None:  # None is a handler that cannot be put back.
                previous[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, before in previous.items():
            signal.signal(number, before)
