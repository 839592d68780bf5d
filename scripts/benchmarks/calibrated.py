"""Time for one draw of a realistic NumPy model over whole calibrated runs, against plain NumPy.

The runs' time includes the checks, the probe, the pilots and every decision. Plain NumPy calls the
same functions on whole arrays, with `default_rng`, at whichever of a few sizes suits it best.
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
from report import show

import nested_dask as nd

sys.path.insert(0, str(Path(__file__).parents[1]))
from validation import guarantee

SEEDS = (1, 2, 3)
K, PLAIN_SCENARIOS = 64, (128, 256, 2048)
PLAIN_DRAWS = 2**17
RUNS = [
    {"relative_rmse": 0.02},
    {"relative_rmse": 0.001},
    {"relative_rmse": 0.02, "sampling": "random"},
    {"relative_rmse": 0.05, "method": "ml2r"},
]


def plain_seconds():
    """Return the time of a draw: a mean, as the runs' time is."""
    rng, times = np.random.default_rng(0), []
    for n in PLAIN_SCENARIOS:
        began = time.process_time()
        for _ in range(PLAIN_DRAWS // (n * K)):
            guarantee.inner(rng, guarantee.outer(rng, n), K)
        times.append((time.process_time() - began) / PLAIN_DRAWS)
    return min(times)


def main():
    sizes = []

    def inner(rng, y, k):
        sizes.append(len(y) * k)
        return guarantee.inner(rng, y, k)

    model = nd.Model(guarantee.outer, inner)
    run = partial(nd.estimate, model, guarantee.ASKED, workers=0, progress=False)
    for options in RUNS:
        run(seed=0, max_cost=1e5, **options)  # Compiles.
        sizes.clear()
        plain, began = plain_seconds(), time.process_time()
        draws = sum(run(seed=seed, **options).cost for seed in SEEDS)
        seconds = time.process_time() - began
        print(
            f"108-step guarantee, {options}: {draws / len(SEEDS):.2g} draws in "
            f"{len(sizes) / len(SEEDS):.0f} calls and {seconds / len(SEEDS):.2f} s; "
            f"{1e6 * seconds / draws:.2f} us a draw, and {1e6 * plain:.2f} in plain NumPy"
        )
        show("  time of a draw over plain NumPy's", seconds / draws / plain, at_most=0.8)


if __name__ == "__main__":
    main()
