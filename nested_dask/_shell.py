"""Commands for a user to paste into this system's shell."""

import re
import shlex
import sys


def command_line(*words: str) -> str:
    """Return the words, each quoted if it needs to be.

    >>> command_line("nested-dask", "status", "run.zarr")
    'nested-dask status run.zarr'
    """
    if sys.platform != "win32":
        return shlex.join(words)
    return " ".join(map(_for_windows, words))


def _for_windows(word: str) -> str:
    r"""Use double quotes, the only kind that cmd and PowerShell both know.

    >>> print(_for_windows(r"C:\runs\a.zarr"), _for_windows(r"C:\R&D\a.zarr"))
    C:\runs\a.zarr "C:\R&D\a.zarr"
    """
    return word if re.fullmatch(r"[\w:/\\.=+-]+", word) else '"' + word.replace('"', '""') + '"'
