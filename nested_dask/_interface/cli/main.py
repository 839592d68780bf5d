"""Gathering the commands, and turning errors into one line and an exit status."""

from collections.abc import Sequence

import click

from nested_dask._errors import InputError, NestedDaskError, unknown_name
from nested_dask._interface.cli import running, stores
from nested_dask._interface.cli.outcome import BAD_INPUT, DONE, FAILED, INTERRUPTED, say
from nested_dask._version import __version__

_COMMANDS = [
    *(running.run, running.resume, running.submit, running.diagnose, running.problems),
    *(stores.status, stores.stop, stores.table, stores.scenarios, stores.report, stores.dashboard),
]


class _Commands(click.Group):
    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in self.commands:
            raise unknown_name("command", cmd_name, self.list_commands(ctx))
        return self.commands[cmd_name]


@click.group(
    cls=_Commands, commands=_COMMANDS, context_settings={"help_option_names": ["-h", "--help"]}
)
@click.version_option(__version__, message="%(version)s")
def _group() -> None:
    """Nested expectations by multilevel Monte Carlo, on Dask, resumable from Zarr.

    Exit status: 0 done, 1 failed, 2 bad input, 3 stopped short of the target.
    """


def run_command(arguments: Sequence[str]) -> int:
    """Run a command line and return its exit status."""
    try:
        status = _group.main(list(arguments) or ["--help"], "nested-dask", standalone_mode=False)
    except click.UsageError as error:
        say(f"error: {' '.join(error.format_message().split())}")
        return BAD_INPUT
    except NestedDaskError as error:
        say(f"error: {error}")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except click.Abort:
        return INTERRUPTED
    return int(status or DONE)
