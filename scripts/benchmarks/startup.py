"""Whole commands from a cold process: the first time after installing, and the second.

The first time has empty caches of machine code. Python's own byte code is there, as pip leaves it.
"""

import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from itertools import count
from pathlib import Path

from report import best_seconds, show

import nested_dask

MODEL = """
import nested_dask as nd
model = nd.Model(
    lambda rng, n: rng.standard_normal(n),
    lambda rng, y, k: y[:, None] + rng.standard_normal((len(y), k)),
)
"""
FIRST_JOBS = [
    "put-on-call --rmse 1e-2",
    "option-book --quantile 0.99 --shortfall 0.975 --rmse 0.1",
    "gaussian --quantile 0.99 --shortfall 0.99 --rmse 0.05 --method adaptive",
    "own.py:model --exceedance 1.5 --rmse 2e-4",
    "own.py:model --quantile 0.99 --shortfall 0.99 --rmse 0.02",
]


def command(*arguments, **options):
    program = [sys.executable, "-m", "nested_dask"]
    subprocess.run([*program, *arguments], check=True, capture_output=True, **options)


def clocks():
    return time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def first_and_second(job):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "own.py").write_text(MODEL)
        caches = dict.fromkeys(("NUMBA_CACHE_DIR", "NESTED_DASK_CACHE_DIR"), f"{folder}/cache")
        marks = [clocks()]
        for store in ("first.zarr", "second.zarr"):
            options = [*job.split(), "--seed", "1", "--store", store]
            command("run", *options, cwd=folder, env=os.environ | caches)
            marks.append(clocks())
    print(f"nested-dask run {job}")
    for name, (start, middle, end) in zip(
        ("wall", "processor"), zip(*marks, strict=True), strict=True
    ):
        first, second = middle - start, end - middle
        show(
            f"  first over second, {name}: {first:.2f} s and {second:.2f} s",
            first / second,
            at_most=3,
        )


def main():
    compileall.compile_dir(Path(nested_dask.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as folder:
        stores = (f"{folder}/{number}.zarr" for number in count())

        def small_job():
            command("run", "put-on-call", "--rmse", "1e-2", "--store", next(stores))

        for label, run, limit in [
            ("run put-on-call --rmse 1e-2, with a store", small_job, 3),
            ("--help", partial(command, "--help"), 0.3),
            ("status", partial(command, "status", f"{folder}/0.zarr"), 1),
        ]:
            seconds = best_seconds({label: run}, repeats=1)[label]
            show(f"nested-dask {label}", seconds, at_most=limit, unit=" s")
    for job in FIRST_JOBS:
        first_and_second(job)


if __name__ == "__main__":
    main()
