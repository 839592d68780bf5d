"""Print achieved error, coverage and cost for each case, and fail if a promise is broken."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import click

import nested_dask as nd
from validation.cases import COST_CASES, TARGETS, honesty_cases
from validation.trials import MOST_OVERHEAD, run_case


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(TARGETS)), metavar="[NAME]...")
@click.option("--seeds", default=200, show_default=True, type=click.IntRange(min=2))
@click.option("--only", type=click.Choice(["honesty", "cost"]), help="Run one of the two tables.")
@click.option("--method", "methods", multiple=True, help="Run only the cases of this method.")
@click.option("--jobs", type=click.IntRange(min=1), help="Processes.  [default: one for each core]")
def main(names, seeds, only, methods, jobs):
    """Check stated errors against known answers, on every case or on those named."""
    names = names or list(TARGETS)
    cases = [] if only == "cost" else [case for name in names for case in honesty_cases(name)]
    cases += [] if only == "honesty" else [case for case in COST_CASES if case.name in names]
    cases = [case for case in cases if not methods or case.method in methods]
    print(f"{'case':20}{'rmse':>9}  {'method':9}{'chose':9}{'error':>6}{'cover':>7}{'cost':>10}")
    outcomes = []
    with ProcessPoolExecutor(jobs) as pool:
        for outcome in pool.map(partial(run_case, seeds=seeds), cases):
            print(row(outcome), flush=True)
            outcomes.append(outcome)
    misses = sum(bool(outcome.misses()) for outcome in outcomes) + compare_with_forced(outcomes)
    print(f"\n{len(outcomes)} cases of {seeds} seeds; {misses} missed")
    sys.exit(1 if misses else 0)


def row(outcome):
    case = outcome.case
    limit = f"  (limit {case.cost_limit:.3g})" if case.cost_limit else ""
    missed = f"  MISSED: {', '.join(outcome.misses())}" if outcome.misses() else ""
    return (
        f"{case.name:20}{case.rmse:9.3g}  {case.method:9}{outcome.chosen:9}"
        f"{outcome.error:6.2f}{outcome.coverage:7.1%}{outcome.cost:10.3g}{limit}{missed}"
    )


def compare_with_forced(outcomes):
    """Print auto's cost over the cheapest forced method's at the tighter target; count misses."""
    ratios = {}
    for name in nd.problems.names():
        rmse = TARGETS[name]
        costs = {
            o.case.method: o.cost
            for o in outcomes
            if (o.case.name, o.case.rmse, o.case.cost_limit) == (name, rmse, None)
        }
        if "auto" in costs and len(costs) > 1:
            ratios[name] = costs.pop("auto") / min(costs.values())
    if ratios:
        print(f"\nauto's cost over the cheapest forced method's (limit {MOST_OVERHEAD})")
    for name, ratio in ratios.items():
        print(f"{name:20}{ratio:6.2f}{'  MISSED' if ratio > MOST_OVERHEAD else ''}")
    return sum(ratio > MOST_OVERHEAD for ratio in ratios.values())


if __name__ == "__main__":
    main(prog_name="scripts/validate")
