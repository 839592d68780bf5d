"""Models and helpers that the engine's tests share."""

import os
import random
import subprocess
import sys
import time
from dataclasses import replace

import psutil

import nested_dask as nd
from nested_dask._execution.runners.base import Capacity, perform
from nested_dask._execution.runners.in_process import InProcessRunner

PATIENCE = 60


def outer(rng, n):
    return rng.standard_normal(n)


def inner(rng, y, k):
    return y[:, None] + rng.standard_normal((len(y), k))


MODEL = nd.Model(outer, inner)
TAIL = nd.Exceedance(1.5)

# The same problem as a file. $PAUSE slows it down without changing a bit.
MODEL_FILE = """
import os, time
import nested_dask as nd

PAUSE = float(os.environ.get("PAUSE", 0))

def outer(rng, n):
    time.sleep(PAUSE)
    return rng.standard_normal(n)

def inner(rng, y, k):
    return y[:, None] + rng.standard_normal((len(y), k))

model = nd.Model(outer, inner)
problem = nd.Problem(model, nd.Exceedance(1.5))
"""


def estimate(model=MODEL, quantity=TAIL, **options):
    """Run quietly, with seed 1, and in process unless told where."""
    place = {} if "client" in options else {"workers": 0}
    return nd.estimate(model, quantity, **({"seed": 1, "progress": False} | place | options))


def bits(result):
    """Everything about a result that its seed fixes."""
    fields = result if isinstance(result, dict) else result.to_dict()
    names = ("value", "std_error", "bias", "cost", "levels", "description", "stop_reason")
    return {name: fields[name] for name in names}


class Interrupted(InProcessRunner):
    """Finishes single blocks in any order, and calls ``stop`` after a few."""

    def __init__(self, problem, seed, most):
        super().__init__(problem)
        self.problem, self.random = problem, random.Random(seed)
        self.left, self.stop = self.random.randint(1, most), None

    def capacity(self):
        return Capacity(threads=4, slots=4, task_seconds=1e-9, runs_ahead=True)

    def collect(self, timeout):
        self.left -= 1
        if self.left <= 0:
            self.stop()
        task = self._tasks.pop(self.random.randrange(len(self._tasks)))
        return [replace(perform(self.problem, task), seconds=1.0)]


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


def saved_cost(store):
    try:
        return nd.load(store).cost
    except nd.StoreError:
        return 0


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def has_ended(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def python(*arguments, cwd, env=None, **options):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, cwd=cwd, env=os.environ | (env or {}), **pipes | options)


def output_of(process, text=None):
    """Return stdout and stderr, leaving nothing running."""
    try:
        return process.communicate(text, timeout=PATIENCE)
    finally:
        process.kill()
