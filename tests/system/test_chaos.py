import re
import subprocess
from pathlib import Path

CHAOS = Path(__file__).parents[2] / "scripts" / "chaos"


def test_a_hundred_kills_change_no_bit():
    done = subprocess.run([CHAOS], capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stdout + done.stderr
    counts = re.search(r"100 kills \((\d+) drivers, (\d+) workers\) changed no bit", done.stdout)
    assert min(map(int, counts.groups())) >= 10
    tuned, runs = map(int, re.search(r"(\d+) of (\d+) runs turned", done.stdout).groups())
    assert tuned > runs / 2
