"""``nested-dask status``."""

import json
from contextlib import suppress

import click

from nested_dask._errors import NestedDaskError
from nested_dask._interface.cli.commands import _options
from nested_dask._interface.cli.commands._outcome import DONE, show
from nested_dask._interface.display.wording import printable


@click.command("status")
@_options.store_argument
@click.option("--watch", is_flag=True, help="Show progress until the run ends.")
@_options.json_option
def command(location: str, watch: bool, as_json: bool) -> int:
    """Show a stored run's state and its result so far."""
    from nested_dask._interface.api.run import AttachedRun
    from nested_dask._interface.results.result import dict_without_state
    from nested_dask._interface.results.stored import is_attended, read_result, require_run
    from nested_dask._storage.run_store import RunStore

    store = RunStore(location)
    require_run(store)
    if watch:
        with suppress(NestedDaskError, KeyboardInterrupt):  # What follows tells the rest.
            AttachedRun(store, progress=True).wait()
    if store.read(ledgers=False) is not None:
        show(read_result(store), as_json)
        return DONE
    status, failure = "queued", None
    if not is_attended(store):
        failure = store.notes().get("failure", {}).get("error")
        status = "failed" if failure else "driver_gone"
    words = f"{status.replace('_', ' ')}: {failure or 'there is no checkpoint yet'}"
    click.echo(json.dumps(dict_without_state(status, failure)) if as_json else printable(words))
    return DONE
