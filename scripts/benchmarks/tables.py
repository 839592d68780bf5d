"""A whole run on a large table of 50 columns, with a store: where its time and its bytes go."""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
from report import show

import nested_dask as nd
from nested_dask._execution.driver import loop

COLUMNS, STEPS = 50, 12
ASKED = {"VaR": nd.Quantile(0.995), "ES": nd.ExpectedShortfall(0.99)}


def inner(rng, y, k):
    """A guarantee on a fund, over twelve steps."""
    fund = np.exp(0.2 * y.sum(axis=1, keepdims=True) / np.sqrt(COLUMNS)).repeat(k, axis=1)
    for _ in range(STEPS):
        fund *= np.exp(0.05 * rng.standard_normal(fund.shape))
    return 100 * np.maximum(1 - fund, 0)


def main():
    deciding, decide = [], loop.decide

    def timed(*arguments):
        began = time.thread_time()
        decision = decide(*arguments)
        deciding.append(time.thread_time() - began)
        return decision

    loop.decide = timed
    for rows in (1000, 100_000, 1_000_000):  # The first only compiles.
        outer = nd.Scenarios(np.random.default_rng(1).standard_normal((rows, COLUMNS)))
        options = {"rmse": 20 / np.sqrt(rows), "seed": 1, "workers": 0, "progress": False}
        deciding.clear()
        with tempfile.TemporaryDirectory() as store:
            began = time.perf_counter()
            result = nd.estimate(nd.Model(outer, inner), ASKED, store=store, **options)
            seconds = time.perf_counter() - began
            newest = max(Path(store, "checkpoints").glob("0*"))
            size = sum(path.stat().st_size for path in newest.iterdir())
        if rows > 1000:
            print(f"{rows:,} rows: {result.stop_reason}; {result.description}")
            show("  inner draws for each row", result.cost / rows)
            show("  the whole run, on one core", seconds, unit=" s")
            show(f"  the driver's {len(deciding)} decisions", sum(deciding), unit=" s")
            show("  a checkpoint, over the table's own size", size / outer.table.nbytes)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    show("peak memory, over the largest table's size", peak / outer.table.nbytes)


if __name__ == "__main__":
    main()
