"""The ``nested-dask`` command."""

import io
import sys

from nested_dask._interface.cli.main import run_command


def main() -> None:
    # A name that the locale cannot spell is no reason to lose the printed result.
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")
    sys.exit(run_command(sys.argv[1:]))


if __name__ == "__main__":
    main()
