"""``nested-dask run``."""

from typing import TYPE_CHECKING, Any

import click

from nested_dask._interface.cli.commands import _options
from nested_dask._interface.cli.commands._outcome import run_and_show

if TYPE_CHECKING:
    from nested_dask._execution.driver.job import Job


@click.command("run")
@click.argument("problem")
@_options.goal_options
@_options.quantity_options
@_options.seed_option
@click.option("--store", metavar="URL", help="Keep checkpoints here, and carry on from them.")
@_options.cluster_options
@_options.json_option
def command(as_json: bool, **arguments: Any) -> int:
    """Estimate a problem to the error asked for.

    PROBLEM is a built-in name, file.py:name, package.module:name or a run file, whose settings
    the options override. Any of --quantile, --shortfall and --exceedance replaces its own quantity.
    """
    return run_and_show(lambda: _job(**arguments), as_json)


def _job(
    *,
    problem: str,
    quantile: tuple[float, ...],
    shortfall: tuple[float, ...],
    exceedance: tuple[float, ...],
    seed: int | None,
    store: str | None,
    workers: int | None,
    scheduler: str | None,
    **wanted: Any,
) -> "Job":
    from nested_dask._calibration.goal import Goal
    from nested_dask._interface.api.sources import find_problem, source_of

    wanted = {name: value for name, value in wanted.items() if value is not None}
    goal = Goal(**wanted)
    source = source_of(problem, quantile=quantile, shortfall=shortfall, exceedance=exceedance)
    if "run_file" in source:
        from nested_dask._interface.run_file.job import job_in

        return job_in(source, wanted, seed=seed, store=store, client=scheduler, workers=workers)

    from nested_dask._interface.api.jobs import new_job

    found = find_problem(source)
    return new_job(
        found, goal, seed=seed, store=store, client=scheduler, workers=workers, source=source
    )
