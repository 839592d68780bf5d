"""``nested-dask report``."""

from pathlib import Path

import click

from nested_dask._errors import InputError
from nested_dask._interface.cli.commands import _options
from nested_dask._interface.cli.commands._outcome import DONE


@click.command("report")
@_options.store_argument
@click.option("--output", "-o", metavar="FILE", help="By default, the store's name with .html.")
def command(location: str, output: str | None) -> int:
    """Write a stored run's report as one HTML file.

    It holds the result, plots, levels, warnings, seed, versions and how to reproduce it.
    """
    from nested_dask._interface.display.pages.markup import last_part
    from nested_dask._interface.display.pages.report import SIGNATURE, report_of
    from nested_dask._interface.display.wording import printable
    from nested_dask._interface.results.stored import read_result
    from nested_dask._storage.run_store import RunStore

    store = RunStore(location)
    name = last_part(store.location)
    page = report_of(read_result(store), name, store.location)
    path = Path(output or f"{name.removesuffix('.zarr')}.html")
    try:
        if not output and path.is_file() and SIGNATURE.encode() not in path.read_bytes():
            raise InputError(f"{path} exists and is not a report; name a file with --output")
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from error
    click.echo(printable(str(path)))
    return DONE
