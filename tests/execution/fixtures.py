import sys

import pytest
from execution.support import MODEL_FILE

from nested_dask._interface.cli.main import run_command


@pytest.fixture
def store(tmp_path):
    return tmp_path / "run.zarr"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working directory with `loss.py` in it, whose modules are forgotten afterwards."""
    (tmp_path / "loss.py").write_text(MODEL_FILE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    before = set(sys.modules)
    yield tmp_path
    for name in set(sys.modules) - before:
        if str(tmp_path) in repr(sys.modules[name]):
            del sys.modules[name]


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Run a command in this process, and return its status, stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    before = set(sys.modules)

    def run(*arguments):
        status = run_command(list(map(str, arguments)))
        return (status, *capsys.readouterr())

    yield run
    for name in set(sys.modules) - before:
        if name.partition(".")[0] in ("book", "helpers", "model", "_problem_in_model"):
            del sys.modules[name]
