"""Two workers with a store against one process, on runs of about 30 s, start-up included."""

import tempfile
import time

from report import show

import nested_dask as nd

SECONDS = 30
INNER_COUNT = 64


def rate(draws, **placement):
    problem = nd.problems.get("put-on-call")
    plan = nd.Plan(inner=INNER_COUNT, samples=[int(draws) // INNER_COUNT])
    began = time.perf_counter()
    result = nd.estimate(problem, method=plan, progress=False, **placement)
    return result.cost / (time.perf_counter() - began)


def main():
    rate(1e6, workers=0)
    guess = rate(5e8, workers=0)
    # Measured before and after, since a shared machine drifts.
    before = rate(SECONDS / 2 * guess, workers=0)
    with tempfile.TemporaryDirectory() as store:
        two = rate(2 * SECONDS * guess, workers=2, store=store)
    one = (before + rate(SECONDS / 2 * guess, workers=0)) / 2
    print(f"put-on-call, draws a second: in process {one:.3g}; two workers with a store {two:.3g}")
    show("  two workers over in process", two / one, at_least=1.85)


if __name__ == "__main__":
    main()
