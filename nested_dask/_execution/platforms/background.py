"""A driver that is a background process of this machine."""

import os
import subprocess
import sys
from dataclasses import dataclass

from nested_dask._execution.platforms.platform import PendingDriver, Platform
from nested_dask._execution.platforms.processes import apart
from nested_dask._shell import command_line
from nested_dask._storage.control import process


@dataclass(frozen=True)
class PendingProcess(PendingDriver):
    pid: int
    space: str
    birth: str | None = None

    def is_coming(self) -> bool | None:
        is_visible = self.space == process.pid_space()
        return not process.has_ended(self.pid, self.birth) if is_visible else None


class Background(Platform):
    """It has a session of its own, so logging out does not end it. Nothing restarts it."""

    pending_class = PendingProcess

    def preview(self) -> str:
        folder, log = command_line(str(self.launch.folder)), command_line(self._log)
        command = command_line(sys.executable, *self.launch.arguments)
        if sys.platform == "win32":
            return f'cd /d {folder} && start "" /b {command} <NUL >>{log} 2>&1\n'
        return f"cd {folder} && setsid {command} </dev/null >>{log} 2>&1 &\n"

    def prepare(self) -> None:
        self.launch.write_copy()

    def start(self) -> tuple[PendingDriver, str]:
        with open(self._log, "ab", opener=lambda path, flags: os.open(path, flags, 0o600)) as log:
            driver = subprocess.Popen(
                [sys.executable, *self.launch.arguments],
                cwd=self.launch.folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                **apart(outlives_terminal=True),
            )
        pid = driver.pid
        pending = PendingProcess(self.kind, pid, process.pid_space(), process.birth(pid))
        return pending, f"process {pid}, with its log in {self._log}"

    @property
    def _log(self) -> str:
        return str(self.launch.work / "driver.log")
