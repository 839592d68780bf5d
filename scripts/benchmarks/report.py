"""Timing and printing, for the benchmarks beside it."""

import math
import time


def best_seconds(functions, clock=time.perf_counter, repeats=5):
    """Return each function's least time, after a first call that may compile. They take turns."""
    best = dict.fromkeys(functions, math.inf)
    for repeat in range(repeats + 1):
        for name, function in functions.items():
            began = clock()
            function()
            if repeat:
                best[name] = min(best[name], clock() - began)
    return best


def show(label, value, *, at_least=None, at_most=None, unit=""):
    verdict = ""
    if at_least is not None:
        verdict = f"target at least {at_least}" + ("" if value >= at_least else "  MISSED")
    if at_most is not None:
        verdict = f"target at most {at_most}" + ("" if value <= at_most else "  MISSED")
    print(f"{label:76}{value:8.3g}{unit:2} {verdict}".rstrip(), flush=True)
