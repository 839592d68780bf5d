"""Whole commands from a cold process, the second time that they are run."""

import subprocess
import sys
import tempfile
from functools import partial
from itertools import count
from pathlib import Path

from report import best_seconds, show

COMMAND = Path(sys.executable).with_name("nested-dask")


def command(*arguments):
    subprocess.run([COMMAND, *arguments], check=True, capture_output=True)


def main():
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


if __name__ == "__main__":
    main()
