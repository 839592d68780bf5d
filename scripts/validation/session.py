"""Runs cases on a pool of processes, prints them as they end, and counts the misses."""

from fnmatch import fnmatch
from functools import partial

from validation.trials import Pooled, run_case

# A case is run again if its figures are this unlikely for a sound one, the worst few first.
SUSPECT_CHANCE = 0.1
MOST_SUSPECTS = 5
# Its fresh seeds share about FRESH_DRAWS. 200 seeds show an error of 1.2, and 30 one of 1.4.
FRESH_DRAWS, FEWEST_FRESH_SEEDS, MOST_FRESH_SEEDS = 2e8, 30, 200
FRESH_START = 500_000  # Past any seed of a first trial.

HEADING = (
    f"{'case':36}{'target':>9}  {'forced':18}{'chose':28}"
    f"{'error':>6}{'cover':>7}{'cost':>9}{'runs':>6}"
)


class Session:
    """``seeds`` and ``problems`` replace each section's own numbers, unless they are None."""

    def __init__(self, pool, patterns, seeds, problems, seed_range):
        self._pool, self._patterns = pool, patterns
        self._seeds, self._problems, self._seed_range = seeds, problems, seed_range
        self.misses, self.has_run = [], False

    def chosen(self, cases):
        patterns = self._patterns or ["*"]
        return [case for case in cases if any(fnmatch(case.name, each) for each in patterns)]

    def random_names(self, usual, family="random"):
        named = [each for each in self._patterns if each.removeprefix(f"{family}-").isdigit()]
        return named or [f"{family}-{seed}" for seed in self._seed_range[: self._problems or usual]]

    def run(self, cases, seeds):
        """Start them all, and return an iterator of their outcomes, in order."""
        self.has_run |= bool(cases)
        return self._pool.map(partial(run_case, seeds=self._seeds or seeds), cases)

    def run_afresh(self, cases, seeds):
        """The same with a count for each case, on seeds that share no luck with the first."""
        counts = [max(count, 2 * (self._seeds or 0)) for count in seeds]
        return self._pool.map(partial(run_case, first=FRESH_START), cases, counts)

    def say(self, line, subject="", misses=()):
        self.misses += [f"{subject}: {miss}" for miss in misses]
        print(line + (f"  MISSED: {'; '.join(misses)}" if misses else ""), flush=True)

    def show(self, outcome, misses):
        case, chance = outcome.case, outcome.chance
        target = f"{case.relative_rmse:.0%}" if case.relative_rmse else f"{case.rmse or 0:.3g}"
        line = (
            f"{case.name:36}{'' if case.random else target:>9}  {forced(case):18}"
            f"{outcome.chosen:28}{outcome.error:6.2f}{outcome.coverage:7.1%}{outcome.cost:9.2g}"
            f"{len(outcome.runs):6}"
        )
        line += f"  (limit {case.cost_limit:.2g})" if case.cost_limit else ""
        line += f"  (by luck: {chance:.1g})" if outcome.looks_wrong else ""
        self.say(line, f"{case.name} {forced(case)}".strip(), misses)
        if case.random:
            print(f"    {case.random.description}", flush=True)

    def show_pooled(self, label, outcomes, allowance):
        pooled = Pooled.of(outcomes)
        line = (
            f"{label:16}{pooled.runs:6} runs: error {pooled.error:.3f} +- {pooled.error_spread:.3f}"
            f", coverage {pooled.coverage:.1%} +- {pooled.coverage_spread:.1%}"
        )
        self.say(line, label, pooled.misses(allowance))

    def retry_suspects(self, outcomes):
        """Tell luck from a real miss. Suspects past the worst few stand by their first seeds."""
        suspects = [each for each in outcomes if each.chance < SUSPECT_CHANCE]
        suspects.sort(key=lambda each: each.chance)
        worst, rest = suspects[:MOST_SUSPECTS], suspects[MOST_SUSPECTS:]
        if worst:
            print(f"\nThe worst of {len(suspects)} suspects, each then on fresh seeds\n{HEADING}")
        affordable = [int(FRESH_DRAWS / each.cost) for each in worst]
        seeds = [min(max(count, FEWEST_FRESH_SEEDS), MOST_FRESH_SEEDS) for count in affordable]
        retried = self.run_afresh([each.case for each in worst], seeds)
        for first, again in zip(worst, retried, strict=True):
            self.show(first, [])
            self.show(again, again.misses())
        for outcome in rest:
            if misses := outcome.error_misses():
                self.show(outcome, misses)


def forced(case):
    """Return the forced choices in words."""
    words = {True: "importance", False: "alone"}
    return " ".join(words.get(value, value) for value in case.forced.values())
