"""A run file driven in the foreground, under the options of a command line."""

from dataclasses import replace

from nested_dask._execution.driver.goals import changed
from nested_dask._execution.driver.job import Job
from nested_dask._execution.runners.placement import Placement
from nested_dask._interface.api.jobs import new_job
from nested_dask._interface.api.sources import find_problem
from nested_dask._interface.run_file.reader import naming, read_run_file
from nested_dask._storage.run_store import RunStore
from nested_dask._types import Json


def job_in(
    source: Json,
    changes: Json,
    *,
    seed: int | None,
    store: str | None,
    client: str | None,
    workers: int | None,
) -> Job:
    """Return the job of a source's run file. ``changes`` replace fields of its goal."""
    run_file = read_run_file(source["run_file"])
    if store is not None:
        run_file = replace(run_file, store=RunStore(store).location)
    with naming(run_file.path):
        is_placed = client is not None or workers is not None
        placement = None if is_placed else Placement.on(run_file.platform())
        problem = find_problem(source)
    job = new_job(
        problem,
        changed(run_file.goal, changes),
        seed=run_file.seed if seed is None else seed,
        store=run_file.store,
        client=client,
        workers=workers,
        source=source,
    )
    return job if placement is None else replace(job, placement=placement)
