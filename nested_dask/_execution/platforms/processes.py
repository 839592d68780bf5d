"""Starting a process apart from this one, and ending it with all that it started."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from typing import Any

import psutil


def apart(*, outlives_terminal: bool) -> dict[str, Any]:
    """Return the options for `subprocess.Popen` of a process that does not hear our Ctrl-C."""
    if sys.platform != "win32":
        return {"start_new_session": True}
    flags = subprocess.CREATE_NEW_PROCESS_GROUP
    if outlives_terminal or not os.isatty(2):  # A console of its own, which is never shown.
        flags |= subprocess.CREATE_NO_WINDOW
    return {"creationflags": flags}


def kill_family(pid: int) -> None:
    """Kill a process that was started `apart`, which may be this one, and its descendants."""
    if hasattr(os, "killpg") and hasattr(signal, "SIGKILL"):  # This finds orphans too.
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(pid, signal.SIGKILL)
        return
    with suppress(psutil.Error):
        head = psutil.Process(pid)
        descendants = head.children(recursive=True)
        # Another's head goes first, or it would replace those that it loses.
        for member in [*descendants, head] if pid == os.getpid() else [head, *descendants]:
            with suppress(psutil.Error):
                member.kill()
