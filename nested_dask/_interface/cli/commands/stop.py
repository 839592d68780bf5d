"""``nested-dask stop``."""

import time

import click

from nested_dask._interface.cli.commands import _options
from nested_dask._interface.cli.commands._outcome import DONE

_PATIENCE = 30.0


@click.command("stop")
@_options.store_argument
def command(location: str) -> int:
    """Ask a run to save its work and end."""
    from nested_dask._interface.results.stored import ask_to_stop, is_attended, require_run
    from nested_dask._storage.run_store import RunStore

    store = RunStore(location)
    require_run(store)
    if not is_attended(store):
        click.echo("No driver is running; there is nothing to stop.")
        return DONE
    ask_to_stop(store)
    deadline = time.monotonic() + _PATIENCE
    while store.driver_is_alive() and time.monotonic() < deadline:
        time.sleep(0.1)
    if is_attended(store):
        click.echo("Asked to stop. The driver will save and end when it sees the request.")
    else:
        click.echo("Stopped. The work is saved.")
    return DONE
