"""Time and memory to an error of 2e-4 on gaussian with independent draws, beside qmcpy.

Each has a process of its own.
"""

import json
import resource
import subprocess
import sys
import time
from statistics import fmean

import numpy as np
from report import show

RMSE = 2e-4
FIRST_INNER_COUNT = 8
PIECE = 2**16  # qmcpy's sampler works in pieces that stay in cache, to be as fast as NumPy allows.


def run_ours(seed, rmse):
    import nested_dask as nd

    problem = nd.problems.get("gaussian")
    result = nd.estimate(
        problem, rmse=rmse, sampling="random", seed=seed, workers=0, progress=False
    )
    return result.value, result.cost


def antithetic_pairs(rng, level, count):
    """Return the coarse and the fine indicator of each of ``count`` scenarios."""
    k = FIRST_INNER_COUNT << level
    pairs, step = np.zeros((2, count)), max(PIECE // k, 1)
    for start in range(0, count, step):
        n = min(step, count - start)
        halves = rng.standard_normal(n) + rng.standard_normal((2, k // 2, n)).mean(axis=1)
        pairs[1, start : start + n] = halves.mean(axis=0) > 1.5
        if level:
            pairs[0, start : start + n] = (halves > 1.5).mean(axis=0)
    return pairs


def run_qmcpy(seed, rmse):
    import qmcpy

    rng, draws = np.random.default_rng(seed), []

    class Nested(qmcpy.AbstractIntegrand):
        def __init__(self, sampler, level=0):
            self.sampler, self.true_measure = sampler, qmcpy.Uniform(sampler)
            self.multilevel, self.level, self.cost = True, level, FIRST_INNER_COUNT << level
            super().__init__(dimension_indv=(), dimension_comb=(), parallel=False)

        def f(self, x):
            # It draws its own normals, which is quicker than transforming qmcpy's uniforms.
            draws.append(len(x) * self.cost)
            return antithetic_pairs(rng, self.level, len(x))

        def _spawn(self, level, sampler):
            return Nested(sampler, int(level))

    integrand = Nested(qmcpy.IIDStdUniform(1, seed=seed))
    rates = {"alpha0": 1.0, "beta0": 0.5, "gamma0": 1.0}
    value, _ = qmcpy.CubMLMC(integrand, rmse_tol=rmse, levels_max=16, **rates).integrate()
    return float(value), sum(draws)


RUNS = {"nested_dask": (run_ours, 20), "qmcpy": (run_qmcpy, 3)}


def measure(name):
    run, seeds = RUNS[name]
    run(0, 20 * RMSE)  # Imports and compiles.
    began = time.perf_counter()
    values, costs = zip(*(run(seed, RMSE) for seed in range(1, seeds + 1)), strict=True)
    seconds = (time.perf_counter() - began) / seeds
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps([seconds, megabytes, fmean(costs), fmean(values)]))


def main():
    figures = {}
    # So that the compiler's memory is not counted: the figures are for code compiled already.
    subprocess.run([sys.executable, __file__, "warm"], check=True)
    for name, (_, seeds) in RUNS.items():
        output = subprocess.check_output([sys.executable, __file__, name])
        seconds, megabytes, cost, value = figures[name] = json.loads(output)
        print(
            f"gaussian to {RMSE:g}, {name}, mean of {seeds} seeds: {seconds:.3g} s, "
            f"{cost:.2g} draws, value {value:.5f}; peak {megabytes:.0f} MB"
        )
    ours, theirs = figures.values()
    show("  speed over qmcpy's CubMLMC", theirs[0] / ours[0], at_least=50)
    show("  memory over qmcpy's", ours[1] / theirs[1], at_most=0.2)


if __name__ == "__main__":
    if sys.argv[1:] == ["warm"]:
        run_ours(0, 2 * RMSE)
    elif sys.argv[1:]:
        measure(sys.argv[1])
    else:
        main()
