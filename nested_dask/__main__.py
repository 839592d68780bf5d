"""The ``nested-dask`` command."""

import sys

from nested_dask._interface.command_line import run_command


def main() -> None:
    sys.exit(run_command(sys.argv[1:]))


if __name__ == "__main__":
    main()
