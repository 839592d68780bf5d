"""A driver that is a background process of this machine."""

import os
import shlex
import subprocess
import sys

from nested_dask._execution.platforms.platform import Platform
from nested_dask._storage.control import process
from nested_dask._types import Json


class Background(Platform):
    """It has a session of its own, so logging out does not end it. Nothing restarts it."""

    def preview(self) -> str:
        folder, log = (shlex.quote(str(path)) for path in (self.launch.folder, self._log))
        command = shlex.join([sys.executable, *self.launch.arguments])
        return f"cd {folder} && setsid {command} </dev/null >>{log} 2>&1 &\n"

    def prepare(self) -> None:
        self.launch.write_copy()

    def start(self) -> Json:
        with open(self._log, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as log:
            driver = subprocess.Popen(
                [sys.executable, *self.launch.arguments],
                cwd=self.launch.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        return {"pid": driver.pid, "birth": process.birth(driver.pid), "space": process.pid_space()}

    def describe(self, ticket: Json) -> str:
        return f"process {ticket['pid']}, with its log in {self._log}"

    @classmethod
    def is_coming(cls, ticket: Json) -> bool | None:
        if ticket["space"] != process.pid_space():
            return None
        return not process.has_ended(ticket["pid"], ticket["birth"])

    @property
    def _log(self) -> str:
        return str(self.launch.work / "driver.log")
