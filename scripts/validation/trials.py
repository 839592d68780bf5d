"""One case over many seeds, and what its runs show."""

import math
import time
import zlib
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy.stats import binom, chi2

import nested_dask as nd
from validation.cases import Case

MOST_ERROR = 1.05  # Achieved over requested.
LEAST_COVERAGE = 0.93
# A case has missed if one that is just within the limits would do as badly this seldom. A larger
# chance would fail sound cases now and then, and a smaller one needs more seeds to see a fault.
MISS_CHANCE = 0.01
LONGEST_SECONDS = 300  # Of one run, so that a fault cannot hang the whole.


@dataclass(frozen=True)
class Run:
    """``errors`` are over the request. They and ``covered`` have the entries of every quantity."""

    errors: np.ndarray
    covered: np.ndarray
    hardest: int  # The entry that the run thinks closest to its target.
    cost: int
    seconds: float
    converged: bool
    chosen: str


@dataclass(frozen=True)
class Outcome:
    """A run that does not converge says so, and promises only its interval."""

    case: Case
    runs: list[Run]
    raised: list[str]

    @property
    def errors(self):
        """A row for each run that converged."""
        return np.array([run.errors for run in self.runs if run.converged])

    @property
    def error(self):
        """Achieved over requested, for the worst entry."""
        errors = self.errors
        return float(np.sqrt(np.mean(errors**2, axis=0)).max()) if len(errors) else math.nan

    @property
    def coverage(self):
        return _mean(run.covered.mean() for run in self.runs)

    @property
    def cost(self):
        return _mean(run.cost for run in self.runs)

    @property
    def cost_spread(self):
        """The standard error of the mean cost, as a share of it."""
        return _pooled_mean([[run.cost for run in self.runs]])[1] / self.cost

    @property
    def seconds(self):
        """The median, which leaves out compiling."""
        return float(np.median([run.seconds for run in self.runs])) if self.runs else math.nan

    @property
    def unconverged(self):
        return sum(not run.converged for run in self.runs)

    @property
    def chosen(self):
        return Counter(run.chosen for run in self.runs).most_common(1)[0][0] if self.runs else ""

    def chances(self):
        """Return how often normal errors that are just within each limit would look this bad."""
        error = coverage = 1.0
        if self.errors.size:
            count, entries = self.errors.shape
            error = chi2.sf(count * (self.error / MOST_ERROR) ** 2, count) * entries
        if not math.isnan(self.coverage):
            count = len(self.runs)
            # The entries of a run share its luck, so a run is one trial.
            coverage = binom.cdf(round(self.coverage * count), count, LEAST_COVERAGE)
        return {"error": min(float(error), 1.0), "coverage": float(coverage)}

    @property
    def chance(self):
        return min(self.chances().values())

    @property
    def looks_wrong(self):
        """Whether a figure is past its limit, by luck or not."""
        return self.error > MOST_ERROR or self.coverage < LEAST_COVERAGE

    def misses(self):
        return self.error_misses() + self.other_misses()

    def error_misses(self):
        return [name for name, chance in self.chances().items() if chance < MISS_CHANCE]

    def other_misses(self):
        found = []
        if self.case.cost_limit and self.cost > self.case.cost_limit:
            found.append("cost")
        if self.unconverged:
            found.append(f"{self.unconverged} did not converge")
        if self.raised:
            found.append(f"{len(self.raised)} raised {self.raised[0]}")
        return found


@dataclass(frozen=True)
class Pooled:
    """Error and coverage over the runs of many cases, each with its standard error.

    A run counts by its hardest entry, since easy ones would flatter the error.
    """

    runs: int
    error: float
    error_spread: float
    coverage: float
    coverage_spread: float

    @classmethod
    def of(cls, outcomes):
        by_case = [each.runs for each in outcomes]
        squares = [[r.errors[r.hardest] ** 2 for r in runs if r.converged] for runs in by_case]
        square, spread = _pooled_mean(squares)
        coverage = _pooled_mean([[run.covered.mean() for run in runs] for runs in by_case])
        error = math.sqrt(square)
        return cls(sum(map(len, by_case)), error, spread / (2 * error or 1), *coverage)

    def misses(self, allowance):
        """Return the limits that are passed by more than ``allowance`` standard errors."""
        checks = {
            "error": self.error - allowance * self.error_spread > MOST_ERROR,
            "coverage": self.coverage + allowance * self.coverage_spread < LEAST_COVERAGE,
        }
        return [name for name, fails in checks.items() if fails]


def _mean(values):
    values = list(values)
    return float(np.mean(values)) if values else math.nan


def _pooled_mean(groups):
    """Return the mean and its standard error, from the scatter of the groups if there are many."""
    values = [value for group in groups for value in group]
    if len(values) < 2:
        return _mean(values), 0.0
    mean, groups = np.mean(values), groups if len(groups) >= 10 else [[each] for each in values]
    departures = [sum(group) - len(group) * mean for group in groups]
    return float(mean), float(np.linalg.norm(departures) / len(values))


def run_case(case, seeds, first=0):
    # Each case has seeds of its own, or their luck would be shared.
    start = zlib.crc32(f"{case.name} {case.rmse} {case.forced}".encode()) * 10**6 + first
    runs, raised = [], []
    for seed in range(start, start + seeds):
        began = time.process_time()
        try:
            result = nd.estimate(
                case.problem,
                **case.options,
                max_time=LONGEST_SECONDS,
                seed=seed,
                workers=0,
                progress=False,
            )
        except Exception as error:
            words = str(error).partition("\n")[0][:120]
            raised.append(f"{type(error).__name__} at seed {seed}: {words}")
        else:
            runs.append(_judged(case, result, time.process_time() - began))
    return Outcome(case, runs, raised)


def _judged(case, result, seconds):
    problem, errors, stated, covered = case.problem, [], [], []
    for name in problem.quantities:
        part = result[name] if name else result
        if problem.truth is None:  # Only its cost can be judged.
            errors, stated, covered = [math.nan], [math.nan], [math.nan]
            break
        truth, target = problem.truth, case.options["rmse"]
        truth = truth[name] if name else truth
        target = target[name] if isinstance(target, dict) else target
        if (role := problem._roles[name]).model and not role.baseline:
            target = math.inf  # A comparison's first model promises only its interval.
        low, high = part.interval()
        errors.append(np.nan_to_num((part.value - truth) / target, nan=np.inf))
        stated.append(part.rmse / target)
        # An interval of NaN claims nothing, which is sound in a run that admits to being short.
        is_silent = np.isnan(low) & (not result.converged)
        covered.append(((low <= truth) & (truth <= high)) | is_silent)
    return Run(
        errors=np.hstack(errors),
        covered=np.hstack(covered),
        hardest=int(np.argmax(np.hstack(stated))),
        cost=result.cost,
        seconds=seconds,
        converged=result.converged,
        chosen=f"{result.method} {result.sampling}{' importance' * result.importance}",
    )
