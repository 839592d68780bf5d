"""Two workers with a store against one process, on runs of about 30 s, start-up included."""

import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from report import show

import nested_dask as nd

SECONDS = 30
SHORT_SECONDS = 5
REPEATS = 5
INNER_COUNT = 64


def rate(draws, workers=0, store=None):
    problem = nd.problems.get("put-on-call")
    plan = nd.Plan(inner=INNER_COUNT, samples=[int(draws) // INNER_COUNT])
    began = time.perf_counter()
    result = nd.estimate(problem, method=plan, progress=False, workers=workers, store=store)
    return result.cost / (time.perf_counter() - began)


def rate_of_two_workers(draws):
    with tempfile.TemporaryDirectory() as store:
        return rate(draws, workers=2, store=store)


def main():
    rate(1e6)
    guess = rate(5e8)
    short = SHORT_SECONDS * guess
    ratios, ceilings = [], []
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        list(pool.map(rate, [guess, guess]))
        for _ in range(REPEATS):
            # One process is measured on both sides, since a shared machine drifts.
            before = rate(short)
            two = rate_of_two_workers(2 * SECONDS * guess)
            after = rate(short)
            ratios.append(2 * two / (before + after))
            ceilings.append(sum(pool.map(rate, [short, short])) / after)
    print(f"put-on-call, {guess:.3g} draws a second in process; medians of {REPEATS} runs")
    print("  two workers with a store, each run:", *(f"{ratio:.2f}" for ratio in ratios))
    show("  two workers over in process", statistics.median(ratios), at_least=1.85)
    show("  two unconnected processes, started already", statistics.median(ceilings))


if __name__ == "__main__":
    main()
