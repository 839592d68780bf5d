"""Contests between drivers that must end the same way on every kind of store."""

import os
import signal
import time
from contextlib import ExitStack, contextmanager

import psutil
from storage.drivers import driver, hear, tell, wait_until
from storage.states import state_at, step_of

from nested_dask._storage.run_store import RunStore


def race_for(locations, racers=3):
    """Have several processes claim each location at once, and check that exactly one wins."""
    with ExitStack() as stack:
        children = [stack.enter_context(driver("race", "-")) for _ in range(racers)]
        for location in locations:
            assert [hear(child) for child in children] == ["ready"] * racers
            for child in children:
                tell(child, location)
            assert sorted(map(hear, children)) == ["refused"] * (racers - 1) + ["won"]
            assert step_of(RunStore(location).read()) == 1
            for child in children:
                tell(child)


@contextmanager
def committer(parent, location):
    """Start a committer under a ``fork_committers`` driver, and kill it on leaving.

    Yields its pid, and a list that ends up with the lines not yet heard.
    """
    tell(parent, location)
    unheard = []
    try:
        yield int(hear(parent)), unheard
    finally:
        tell(parent)
        while (line := hear(parent)) not in ("ended", ""):
            unheard.append(line)


def freeze_and_take_over(parent, location, delay, contents):
    """Check that a driver frozen after ``delay`` seconds changes nothing once it is replaced."""
    store = RunStore(location)
    with committer(parent, location) as (pid, _):
        hear(parent)
        time.sleep(delay)
        os.kill(pid, signal.SIGSTOP)
        wait_until(lambda: psutil.Process(pid).status() == psutil.STATUS_STOPPED)
        with store.claim(wait=True) as writer:
            inherited = step_of(store.read())
            writer.commit(state_at(inherited + 1000, "finished"))
        before = contents()
        os.kill(pid, signal.SIGCONT)
        while (line := hear(parent)) != "lost":
            assert int(line) <= inherited
    assert before.items() <= contents().items()
    assert step_of(store.read()) == inherited + 1000
    assert store.read().activity.notices == ()
