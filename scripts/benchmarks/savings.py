"""Draws and processor seconds to the same error, beside independent draws and other people's ways.

`python savings.py NAME...` takes only some of the problems.
"""

import math
import sys
import time
from dataclasses import dataclass
from functools import partial
from statistics import fmean

import by_hand
from peers import run_qmcpy
from report import show

import nested_dask as nd

TARGETS = {"gaussian": 2e-4, "option-book": 2e-4, "annuity": 2e-4, "put-on-call": 5e-4}
SEEDS, SLOW_SEEDS = 10, 3
OURS, RANDOM, QMCPY = "nested_dask", 'nested_dask, sampling="random"', "qmcpy's CubMLMC"
LEAST_SPEEDS = {("option-book", RANDOM): 10, ("gaussian", QMCPY): 500}
# A polynomial's own error does not fall with draws, so the regression may never reach the target.
REGRESSION_DRAWS = [4**power for power in range(8, 13)]


@dataclass(frozen=True)
class Figures:
    seeds: int
    draws: float
    seconds: float
    error: float  # Root-mean-square, from the truth.


def measure(run, seeds, truth):
    began = time.process_time()
    values, draws = zip(*map(run, range(1, seeds + 1)), strict=True)
    seconds = (time.process_time() - began) / seeds
    return Figures(seeds, fmean(draws), seconds, math.dist(values, [truth] * seeds) / seeds**0.5)


def run_ours(problem, rmse, sampling, seed):
    options = {"rmse": rmse, "sampling": sampling, "workers": 0, "progress": False}
    result = nd.estimate(problem, seed=seed, **options)
    return result.value, result.cost


def regression(model, rmse, truth):
    """It has no error bar, so it is told the truth, and is charged for its last size alone."""
    for draws in REGRESSION_DRAWS:
        fit = partial(by_hand.regression_estimate, model, draws)
        figures = measure(lambda seed, fit=fit, n=draws: (fit(seed), n), SLOW_SEEDS, truth)
        if figures.error <= rmse:
            break
    return figures


def contenders(name, rmse):
    problem, model = nd.problems.get(name), by_hand.MODELS[name]
    truth = problem.truth
    run_ours(problem, rmse, "auto", 0)  # Imports and compiles.
    yield OURS, measure(partial(run_ours, problem, rmse, "auto"), SEEDS, truth)
    run_ours(problem, 5 * rmse, "random", 0)
    yield RANDOM, measure(partial(run_ours, problem, rmse, "random"), SLOW_SEEDS, truth)
    sobol = partial(by_hand.sobol_estimate, model, rmse)
    yield f"SciPy's Sobol' points, told K = {model.inner_count}", measure(sobol, SEEDS, truth)
    yield f"least squares, degree {model.degree}", regression(model, rmse, truth)
    if name == "gaussian":
        run_qmcpy(0, 20 * rmse)
        yield QMCPY, measure(partial(run_qmcpy, rmse=rmse), SLOW_SEEDS, truth)


def main(names):
    for name in names:
        rmse, seconds = TARGETS[name], {}
        print(f"{f'{name} to {rmse:g}':42}{'seeds':>6}{'draws':>10}{'seconds':>10}  error / target")
        for label, found in contenders(name, rmse):
            seconds[label] = found.seconds
            print(
                f"  {label:40}{found.seeds:6}{found.draws:10.2g}{found.seconds:10.3g}"
                f"{found.error / rmse:7.2f}",
                flush=True,
            )
        ours = seconds.pop(OURS)
        for label, theirs in seconds.items():
            show(f"  speed over {label}", theirs / ours, at_least=LEAST_SPEEDS.get((name, label)))


if __name__ == "__main__":
    main(sys.argv[1:] or TARGETS)
