"""``nested-dask submit``."""

import shlex
import sys
from contextlib import redirect_stdout

import click

from nested_dask._errors import InputError
from nested_dask._interface.cli.commands._outcome import DONE
from nested_dask._interface.display.wording import printable


@click.command("submit")
@click.argument("path", metavar="RUN.toml")
@click.option("--dry-run", is_flag=True, help="Print what would be sent, and send nothing.")
@click.option("--here", is_flag=True, help="Be the driver. Job scripts and pods run this.")
@click.option("--copy", hidden=True)
def command(path: str, dry_run: bool, here: bool, copy: str | None) -> int:
    """Start a run file's driver, detached, on its cluster.

    Submitting the file again carries on with a run that has stopped.
    """
    from nested_dask._interface.run_file.reader import read_run_file

    if dry_run and here:
        raise InputError("give --dry-run or --here; not both")
    run_file = read_run_file(path, copy=copy)
    store = shlex.quote(run_file.required_store())
    if here:
        from nested_dask._interface.submission.detached import drive_here

        return drive_here(run_file, is_copy=copy is not None)

    from nested_dask._interface.submission.sending import preview, send

    with redirect_stdout(sys.stderr):  # What a model prints is no part of a script or manifest.
        text = preview(run_file) if dry_run else send(run_file)
    if dry_run:
        click.echo(text, nl=False)
    elif text is None:
        click.echo(printable(f"The run is finished already. To see it: nested-dask status {store}"))
    else:
        click.echo(
            printable(f"Submitted as {text}\nTo follow it: nested-dask status --watch {store}")
        )
    return DONE
