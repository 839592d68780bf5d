"""Takes away, from a Python that has this folder on its path, the calls that Windows lacks."""

import asyncio
import os
import subprocess

for name in ("fork", "forkpty", "getpgid", "getsid", "killpg", "setpgid", "setsid", "uname"):
    delattr(os, name)
os.environ["NUMPY_MADVISE_HUGEPAGE"] = "0"  # Or NumPy calls uname, knowing that this is Linux.

_start = subprocess.Popen.__init__


def _start_as_on_windows(self, *arguments, start_new_session=False, **options):
    assert not options.keys() & {"pass_fds", "preexec_fn", "process_group"}
    _start(self, *arguments, **options)


def _refuse(*_):
    raise NotImplementedError


subprocess.Popen.__init__ = _start_as_on_windows
asyncio.SelectorEventLoop.add_signal_handler = _refuse
