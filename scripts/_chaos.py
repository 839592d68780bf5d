"""Kill drivers and workers with SIGKILL, and compare each result with an undisturbed run's.

The seed fixes the victims and the delays. Where in the work a kill lands is up to the clock.
The runs are default ones, which turn and shift their points, so kills land in those pilots too.
"""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import psutil

import nested_dask as nd

MODEL = """
import os, time
import numpy as np
import nested_dask as nd

def outer(rng, n):
    return rng.standard_normal((n, 4)).sum(axis=1) / 2

def inner(rng, y, k):
    time.sleep(float(os.environ["SECONDS_A_DRAW"]) * len(y) * k)
    return y[:, None] + np.tanh(rng.standard_normal((len(y), k, 4)).sum(axis=2))

problem = nd.Problem(nd.Model(outer, inner), {"tail": nd.Exceedance(2.5), "var": nd.Quantile(0.99)})
"""
RELATIVE_RMSE = 0.015
WORK_SECONDS = 15.0  # Short runs, so that kills fall on many decisions and endings.
WORKERS = 3
PATIENCE = 300.0
FIXED_BY_SEED = ("value", "std_error", "bias", "cost", "levels", "description", "stop_reason")


class Chaos:
    def __init__(self, folder, seed, kills):
        self.folder, self.random, self.allowed = folder, random.Random(seed), kills
        self.kills, self.tuned = Counter(), 0
        (folder / "model.py").write_text(MODEL)

    @property
    def has_kills_left(self):
        return self.kills.total() < self.allowed

    def trial(self, seed):
        """Return a run's result when it is left alone, and when it is not."""
        expected = self._result(self._start(seed, 0, "--workers=0"))
        self.tuned += all(words in expected["description"] for words in ("(turned)", " shift"))
        store = self.folder / f"{seed}.zarr"
        options = [f"--workers={WORKERS}", f"--store={store}"]
        while True:
            driver = self._start(seed, WORK_SECONDS / expected["cost"], *options)
            try:
                if not self._harass(driver, store):
                    return expected, self._result(driver)
            finally:
                driver.kill()
                driver.wait()

    def _harass(self, driver, store):
        """Kill some workers and then the driver. Return False if it is left to end by itself."""
        # Some drivers die while they start. The rest first save some work, so that runs do end.
        if self.random.random() < 0.75:
            cost = saved_cost(store)
            wait_until(lambda: driver.poll() is not None or saved_cost(store) > cost)
            for _ in range(self.random.randint(1, 5)):
                time.sleep(self.random.uniform(0, 0.4))
                self._kill_worker(driver, self.random.random())
        time.sleep(self.random.uniform(0, 1.2))
        if not self.has_kills_left or driver.poll() is not None:
            return False
        family = descendants(driver)
        driver.kill()
        self.kills["drivers"] += 1
        driver.wait()
        wait_until(lambda: not any(map(is_alive, family)))  # None may outlive its driver.
        return True

    def _kill_worker(self, driver, choice):
        # The two eldest are the cluster's parent and its scheduler.
        workers = [process for process in descendants(driver) if is_alive(process)][2:]
        if workers and self.has_kills_left:
            with suppress(psutil.NoSuchProcess):
                workers[int(choice * len(workers))].kill()
                self.kills["workers"] += 1

    def _start(self, seed, seconds_a_draw, *options):
        command = [sys.executable, "-m", "nested_dask", "run", "model.py", f"--seed={seed}"]
        with open(self.folder / "out", "w") as out, open(self.folder / "log", "w") as log:
            return subprocess.Popen(
                [*command, f"--relative-rmse={RELATIVE_RMSE}", "--json", *options],
                cwd=self.folder,
                env=os.environ | {"SECONDS_A_DRAW": str(seconds_a_draw)},
                stdout=out,
                stderr=log,
            )

    def _result(self, driver):
        if driver.wait(PATIENCE) != 0:
            sys.exit(f"a driver failed:\n{(self.folder / 'log').read_text()}")
        result = json.loads((self.folder / "out").read_text())
        return {name: result[name] for name in FIXED_BY_SEED}


def saved_cost(store):
    # Any other error is a damaged store, and ends the script.
    return nd.load(store).cost if any(store.glob("checkpoints/*/zarr.json")) else 0


def descendants(driver):
    """Return a driver's descendants, eldest first."""
    with suppress(psutil.NoSuchProcess):
        family = psutil.Process(driver.pid).children(recursive=True)
        return sorted(family, key=lambda process: (process.create_time(), process.pid))
    return []


def is_alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        if time.monotonic() > deadline:
            sys.exit(f"nothing happened for {PATIENCE:g} s")
        time.sleep(0.1)


def main():
    parser = argparse.ArgumentParser(prog="scripts/chaos", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--kills", type=int, default=100)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        chaos = Chaos(Path(folder), arguments.seed, arguments.kills)
        seed = arguments.seed
        while chaos.has_kills_left:
            expected, found = chaos.trial(seed)
            if differing := [name for name in FIXED_BY_SEED if found[name] != expected[name]]:
                sys.exit(f"run {seed} differs from an undisturbed one in {', '.join(differing)}")
            print(f"run {seed}: the same bits, {chaos.kills.total()} kills so far", flush=True)
            seed += 1
    drivers, workers = chaos.kills["drivers"], chaos.kills["workers"]
    print(f"{chaos.tuned} of {seed - arguments.seed} runs turned and shifted their points")
    print(f"{drivers + workers} kills ({drivers} drivers, {workers} workers) changed no bit")


if __name__ == "__main__":
    main()
