"""Make a virtual environment and install the checkout in it: VENV STAMP [EXTRA...].

A stamp is written only after pip has succeeded, so an install that is cut short is done again.
A STAMP of "-" stands for the checkout's place and its pyproject.toml.
"""

import subprocess
import sys
import zlib
from contextlib import suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def succeeds(*command, quietly=False):
    try:
        return subprocess.run(command, capture_output=quietly, check=False).returncode == 0
    except OSError:
        return False


def install(venv, stamp, extras):
    python = venv / ("Scripts/python.exe" if sys.platform == "win32" else "bin/python")
    stamps = venv / "installed"
    if stamp == "-":
        stamp = str(zlib.crc32((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)))
    parts = [stamps / part for part in ("package", *extras)]
    if python.exists() and all(part.exists() and part.read_text() == stamp for part in parts):
        return  # Perhaps by another script, while this one waited.
    print(f"Installing into {venv}. This takes a minute or two, once.")
    has_pip = succeeds(python, "-m", "pip", "--version", quietly=True)
    if not has_pip and not succeeds(sys.executable, "-m", "venv", "--clear", venv):
        sys.exit("error: cannot make a virtual environment; on Debian, install python3-venv")
    stamps.mkdir(exist_ok=True)
    unfinished = stamps / "unfinished"
    # A package that was half unpacked can look installed to pip.
    repair = ["--ignore-installed"] if unfinished.exists() else []
    unfinished.touch()
    package = f"{ROOT}[{','.join(extras)}]" if extras else ROOT
    options = ["--quiet", "--disable-pip-version-check", *repair]
    if not succeeds(python, "-m", "pip", "install", *options, "--editable", package):
        sys.exit("error: the install failed; mend what pip reports above, and run this again")
    unfinished.unlink()
    for part in parts:
        part.write_text(stamp)


if __name__ == "__main__":
    with open(__file__) as lock:
        with suppress(ImportError, OSError):  # Windows and some file systems have no such locks.
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        install(Path(sys.argv[1]), sys.argv[2], sys.argv[3:])
