"""``nested-dask status``."""

import json
from contextlib import suppress

import click

from nested_dask._errors import NestedDaskError
from nested_dask._interface.commands import _options
from nested_dask._interface.commands._outcome import DONE, show
from nested_dask._interface.wording import printable


@click.command("status")
@click.argument("location", metavar="STORE")
@click.option("--watch", is_flag=True, help="Show progress until the run ends.")
@_options.json_option
def command(location: str, watch: bool, as_json: bool) -> int:
    """Show a stored run's state and its result so far."""
    from nested_dask._interface.run import AttachedRun
    from nested_dask._interface.stored import is_attended, read_result, require_run
    from nested_dask._storage.run_store import RunStore

    store = RunStore(location)
    require_run(store)
    if watch:
        with suppress(NestedDaskError, KeyboardInterrupt):  # The reading below tells the rest.
            AttachedRun(store, progress=True).wait()
    if store.read(ledgers=False) is not None:
        show(read_result(store), as_json)
    elif (failure := store.notes().get("failure")) and not is_attended(store):
        words = printable(f"failed: {failure['error']}")
        click.echo(json.dumps({"status": "failed", **failure}) if as_json else words)
    else:
        status = "queued" if is_attended(store) else "driver_gone"
        words = f"{status.replace('_', ' ')}: there is no checkpoint yet"
        click.echo(json.dumps({"status": status}) if as_json else words)
    return DONE
