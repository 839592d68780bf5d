"""A run file and its model, whose pace a test controls, for both suites."""

import json
import subprocess
import sys
import time
from pathlib import Path

from nested_dask import StoreError
from nested_dask._storage.run_store import RunStore

AWKWARD = """my "runs" it's $(touch hacked) `touch hacked` 100%j"""
if sys.platform == "win32":  # Its names cannot hold double quotes.
    AWKWARD = AWKWARD.replace('"', "^")
BLOCK = 256
PATIENCE = 180

# Blocks take a fifth of a second while the file `slow` is there. That changes no bit.
MODEL = f"""
import os, time
import nested_dask as nd
from helpers.noise import noise

def outer(rng, n):
    if n == {BLOCK}:
        if os.path.exists("slow"):
            time.sleep(0.2)
        if os.path.exists("raise"):
            raise ValueError("the curve is missing")
        if os.path.exists("crash"):
            os.kill(os.getpid(), 9)
    return rng.standard_normal(n)

def problem(scale=1.0):
    def inner(rng, y, k):
        return y[:, None] + scale * noise(rng, len(y), k)
    return nd.Problem(nd.Model(outer, inner, block_draws={4 * BLOCK}), nd.Exceedance(1.5))
"""
NOISE = "def noise(rng, n, k):\n    return rng.standard_normal((n, k))\n"
PLAN = "[plan]\ninner = 4\nsamples = [1_000_000]\n"


class Project:
    """A folder with `run.toml` in it. ``prefix`` goes before every command."""

    def __init__(self, folder, cluster="", *, goal=PLAN, store="run.zarr", prefix=(), env=None):
        self.folder, self.prefix, self.env = Path(folder), list(prefix), env
        self.path = self.folder / "run.toml"
        self.location = store if "://" in store else str(self.folder / store)
        (self.folder / "helpers").mkdir(parents=True)
        (self.folder / "helpers" / "noise.py").write_text(NOISE)
        (self.folder / "model.py").write_text(MODEL)
        self._problem = 'problem = "model.py:problem"\nseed = 7\n'
        self._tables = f"[parameters]\nscale = 2.0\n{goal}"
        self.path.write_text(
            f"{self._problem}store = {json.dumps(store)}\n{self._tables}[cluster]\n{cluster}\n"
        )

    def command(self, *arguments, status=0):
        """Run nested-dask from another folder, and return the finished process."""
        words = [*self.prefix, sys.executable, "-m", "nested_dask", *map(str, arguments)]
        done = subprocess.run(
            words, cwd="/", env=self.env, capture_output=True, text=True, timeout=PATIENCE
        )
        assert done.returncode == status, done.stdout + done.stderr
        return done

    def submit(self, *options, status=0):
        return self.command("submit", self.path, *options, status=status)

    def status(self):
        return json.loads(self.command("status", self.location, "--json").stdout)

    def watch(self):
        return json.loads(self.command("status", self.location, "--watch", "--json").stdout)

    def local_bits(self):
        """Return what one undisturbed process gives."""
        plain = self.folder / "plain.toml"
        plain.write_text(self._problem + self._tables)
        return bits(json.loads(self.command("run", plain, "--workers=0", "--json").stdout))

    def switch(self, name, on=True):
        (self.folder / name).touch() if on else (self.folder / name).unlink(missing_ok=True)

    @property
    def store(self):
        return RunStore(self.location)

    @property
    def work(self):
        (folder,) = (self.folder / "nested-dask-jobs").iterdir()
        return folder

    def state(self):
        try:
            return self.store.read(ledgers=False)
        except StoreError:
            return None

    def until(self, condition):
        """Wait for a state that meets the condition. A run that has failed never will."""

        def look():
            if (state := self.state()) is None or condition(state):
                return state
            assert state.activity.status != "failed", state.activity.error
            return None

        return wait_until(look, self.logs)

    def until_progress(self):
        cost = self.until(lambda state: True).estimate.cost
        return self.until(lambda state: state.estimate.cost > cost)

    def logs(self):
        paths = sorted(self.folder.glob("nested-dask-jobs/*/*.log"))[:6]
        return "\n".join(f"{path.name}:\n{path.read_text()[-1500:]}" for path in paths)


def bits(result):
    names = ("value", "std_error", "bias", "cost", "levels", "stop_reason")
    return {name: result[name] for name in names}


def wait_until(condition, explain=str):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"timed out\n{explain()}"
        time.sleep(0.2)
    return found
