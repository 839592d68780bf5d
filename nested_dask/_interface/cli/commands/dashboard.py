"""``nested-dask dashboard``."""

import click

from nested_dask._interface.cli.commands import _options
from nested_dask._interface.cli.commands._outcome import DONE


@click.command("dashboard")
@_options.store_argument
@click.option(
    "--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="By default, a free one."
)
def command(location: str, port: int) -> int:
    """Serve the dashboard of a run, or of a folder of runs.

    It listens on this machine only, and prints an address that holds a random token.
    """
    from nested_dask._interface.dashboard import require_extra
    from nested_dask._storage.run_store import RunStore

    store = RunStore(location)
    require_extra()

    from nested_dask._interface.dashboard.server import serve

    serve(store, port)
    return DONE
