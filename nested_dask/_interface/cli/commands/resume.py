"""``nested-dask resume``."""

from typing import Any

import click

from nested_dask._interface.cli.commands import _options
from nested_dask._interface.cli.commands._outcome import run_and_show


@click.command("resume")
@_options.store_argument
@_options.goal_options
@_options.cluster_options
@_options.json_option
def command(
    location: str, workers: int | None, scheduler: str | None, as_json: bool, **changes: Any
) -> int:
    """Carry on with a stored run.

    It keeps its goal, except where an option changes it.
    """
    from nested_dask._interface.api.jobs import resumed_job

    return run_and_show(
        lambda: resumed_job(location, changes, seed=None, client=scheduler, workers=workers),
        as_json,
    )
