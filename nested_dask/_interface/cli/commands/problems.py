"""``nested-dask problems``."""

import click

from nested_dask._interface.cli.commands._outcome import DONE


@click.command("problems")
def command() -> int:
    """List the built-in problems."""
    from nested_dask.problems import descriptions

    width = max(map(len, descriptions()))
    for name, description in descriptions().items():
        click.echo(f"{name:<{width}}  {description}")
    return DONE
