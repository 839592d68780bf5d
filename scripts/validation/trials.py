"""One case over many seeds."""

import zlib
from collections import Counter
from dataclasses import dataclass

import numpy as np

import nested_dask as nd
from validation.cases import Case, problem

MOST_ERROR = 1.1  # Achieved over requested.
LEAST_COVERAGE = 0.92
MOST_OVERHEAD = 1.25  # Of auto over the cheapest forced method.


@dataclass(frozen=True)
class Outcome:
    """``error`` is that of the worst entry, and ``coverage`` the mean over entries."""

    case: Case
    error: float
    coverage: float
    cost: float
    unconverged: int
    chosen: str

    def misses(self):
        limit = self.case.cost_limit
        checks = {
            "error": self.error <= MOST_ERROR,
            "coverage": self.coverage >= LEAST_COVERAGE,
            "cost": limit is None or self.cost <= limit,
            "convergence": not self.unconverged,
        }
        return [name for name, holds in checks.items() if not holds]


def run_case(case, seeds):
    asked = problem(case.name)
    # Each case has seeds of its own, or their luck would be shared.
    first = zlib.crc32(f"{case.name} {case.rmse:.6g} {case.method}".encode()) * 10**6
    results = [
        nd.estimate(
            asked, rmse=case.rmse, method=case.method, seed=first + seed, workers=0, progress=False
        )
        for seed in range(seeds)
    ]
    errors = np.array([result.value for result in results]) - asked.truth
    low, high = np.swapaxes([result.interval() for result in results], 0, 1)
    return Outcome(
        case=case,
        error=float(np.sqrt(np.mean(errors**2, axis=0)).max() / case.rmse),
        coverage=float(np.mean((low <= asked.truth) & (asked.truth <= high))),
        cost=float(np.mean([result.cost for result in results])),
        unconverged=sum(not result.converged for result in results),
        chosen=Counter(result.method for result in results).most_common(1)[0][0],
    )
