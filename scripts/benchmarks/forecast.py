"""How near the forecast on screen is to what a run goes on to take.

Costs are followed over the validation cases, which needs no clock: at each hundredth of a run from
a fifth to nine tenths, the forecast is that of the last round to have ended. Seconds are followed
over a few longer runs.
"""

import sys
from pathlib import Path

import numpy as np
from report import show

from nested_dask._calibration.goal import Goal
from nested_dask._execution.driver.session import series
from nested_dask._execution.runners.placement import Placement
from nested_dask._interface.results.derived import cost_forecast, seconds_left

sys.path.insert(0, str(Path(__file__).parents[1]))
from validation.cases import TARGETS, Case

SEED, FACTOR = 2, 3
SHARES = np.linspace(0.2, 0.9, 71)
CASES = {
    "validation cases": [Case(name, rmse / 3) for name, rmse in TARGETS.items()],
    "random problems": [Case(f"random-{number}") for number in range(30)],
}
TIMED = [
    Case("plain-guarantee", relative_rmse=6e-4),
    Case("option-book:var", 0.03),
    Case("plain-gaussian", 1.5e-4, sampling="random"),
]


def snapshots(case):
    states = []
    with series(case.problem, Placement(workers=0), states.append) as run:
        states.append(run(Goal(**case.options), SEED))
    return states


def ratios(done, left):
    """Return the forecast over the truth, for the whole run and for what is left. NaN if none."""
    end, whole = done[-1], np.add(done, np.array(left, dtype=float))
    latest = np.searchsorted(done, SHARES * end, side="right") - 1
    whole = np.maximum(np.where(latest < 0, np.nan, whole[latest] / end), SHARES)
    return whole, (whole - SHARES) / (1 - SHARES)


def in_draws(states):
    done = [state.estimate.cost for state in states]
    return ratios(done, [(cost_forecast(s) or np.nan) - s.estimate.cost for s in states])


def in_seconds(states):
    return ratios([s.activity.elapsed for s in states], [seconds_left(s) for s in states])


def report(label, runs):
    whole, left = map(np.concatenate, zip(*runs, strict=True))
    shown = ~np.isnan(whole)
    print(f"{label}: a forecast is shown for {shown.mean():.0%} of the way")
    if shown.any():
        print(f"  the whole is {np.nanmin(whole):.2f} to {np.nanmax(whole):.2f} of the truth")
        for name, own in (("the whole", whole[shown]), ("what is left", left[shown])):
            near = (own >= 1 / FACTOR) & (own <= FACTOR)
            show(f"  {name}, within a factor of {FACTOR}", 100 * near.mean(), unit=" %")


def main():
    for label, cases in CASES.items():
        report(f"Draws, {len(cases)} {label}", [in_draws(snapshots(case)) for case in cases])
    for case in TIMED:
        states = snapshots(case)
        report(f"Seconds, {case.name}, {states[-1].activity.elapsed:.0f} s", [in_seconds(states)])


if __name__ == "__main__":
    main()
