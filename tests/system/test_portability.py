"""What can be seen of Windows and macOS from Linux. Workers are spawned, as they are there."""

import os
import signal
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import pytest
from execution.support import estimate

TESTS = Path(__file__).parents[1]
PATH = [TESTS / "system" / "without_posix", *filter(None, [os.environ.get("PYTHONPATH")])]
WITHOUT_POSIX = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, PATH))}


@pytest.mark.parametrize(
    "tests",
    [
        "execution/platforms/test_local_cluster.py",
        "execution/platforms/test_background.py",
        "interface/cli/test_command_line.py",
    ],
)
def test_the_local_tests_pass_without_the_calls_that_windows_lacks(tests, tmp_path):
    command = [sys.executable, "-m", "pytest", "-q", f"--basetemp={tmp_path}", TESTS / tests]
    done = subprocess.run(command, env=WITHOUT_POSIX, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_dashboard_is_served_and_ended_without_them(tmp_path):
    estimate(rmse=1e-2, store=tmp_path / "run.zarr")
    command = [sys.executable, "-m", "nested_dask", "dashboard", tmp_path / "run.zarr", "--port=0"]
    with subprocess.Popen(command, env=WITHOUT_POSIX, stdout=subprocess.PIPE, text=True) as server:
        try:
            with urlopen(server.stdout.readline().strip(), timeout=180) as page:
                assert b"run.zarr" in page.read()
            server.send_signal(signal.SIGINT)
            assert server.wait(180) == 0
        finally:
            server.kill()
