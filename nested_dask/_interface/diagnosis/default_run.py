"""What a study says of a run with default settings, as rows of plain text."""

import math

from nested_dask._calibration.diagnostics.default_run import DefaultRun, ShiftedScenarios
from nested_dask._interface.display.summary import Row
from nested_dask._interface.display.wording import rough

WAYS = {"random": "independent", "sobol": "Sobol'", "turned": "Sobol', turned"}
VARIANCES_NOTE = "The variance of a mean of K inner draws, over Var X. It falls as K^-rate."
_MOST_COLUMNS = 5


def facts(run: DefaultRun) -> list[tuple[str, str]]:
    """Return which numbers a run can choose, and what the trial did with them."""
    lines = [
        ("scenarios", _reach(run.outer_dim, run.outer_reason)),
        ("inner draws", _reach(run.inner_dim, run.inner_reason)),
        ("turns", _turns(run)),
        *((f"shift {number}", _shift(own)) for number, own in enumerate(run.shifts, start=1)),
        ("trial", run.description or "none, or too short for an estimate"),
    ]
    return [(name, fact) for name, fact in lines if fact]


def variance_rows(run: DefaultRun) -> list[Row]:
    if not run.inner_variance:
        return []
    counts = run.inner_variance["random"].inner_counts
    shown = range(len(counts))[:: -math.ceil(len(counts) / _MOST_COLUMNS)][::-1]
    rows = [
        (
            WAYS[way],
            *(rough(own.variances[index]) for index in shown),
            f"{own.rate.value:.2f} +- {own.rate.std_error:.2f}" if own.rate else "-",
        )
        for way, own in run.inner_variance.items()
    ]
    return [("inner draws", *(f"K = {counts[index]}" for index in shown), "rate"), *rows]


def _reach(numbers: int, reason: str) -> str:
    if not numbers:
        return f"a run cannot choose their random numbers, as {reason}" if reason else "not random"
    words = f"a run can choose {numbers} random number{'s' * (numbers > 1)} of each"
    return f"{words}, but not the rest, as {reason}" if reason else words


def _turns(run: DefaultRun) -> str:
    if run.description is None or max(run.outer_dim, run.inner_dim) < 2:
        return ""
    stages = {"scenarios": run.outer_turned, "inner draws": run.inner_turned}
    turned = " and ".join(name for name, is_turned in stages.items() if is_turned)
    words = f"the trial turned the {turned}" if turned else "the trial made none"
    if "turned" not in run.inner_variance:
        return words
    before, after = (run.inner_variance[way] for way in ("sobol", "turned"))
    if not after.variances[-1]:
        return words
    ratio = rough(after.variances[-1] / before.variances[-1]) if before.variances[-1] else "-"
    return (
        f"{words}; at K = {after.inner_counts[-1]} a turn multiplies the inner variance by {ratio}"
    )


def _shift(shift: ShiftedScenarios) -> str:
    distance = math.hypot(*shift.mean)
    changes = [f"moved by {distance:.1f} standard deviations"] * (distance > 0)
    changes += [f"spread {shift.scale:.1f} times as wide"] * (shift.scale != 1)
    return f"{shift.share:.0%} of the scenarios are {' and '.join(changes)}"
