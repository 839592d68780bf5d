import base64
import html
import json
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest
from interface.states import (
    MARKUP,
    MODEL_FILE,
    Page,
    marked_up_state,
    quantity_estimate,
    risks,
    running,
    state_of,
    stored,
)
from release.stored_runs import STORES

import nested_dask as nd
from nested_dask._calibration.goal import Goal
from nested_dask._interface.cli.main import run_command
from nested_dask._interface.display.pages.report import report_of
from nested_dask._interface.display.pages.reproduction import caveat, recipe

WITHOUT_EXTRA = """
import sys
sys.modules.update(dict.fromkeys(["panel", "bokeh", "numba", "dask"]))
from nested_dask._interface.cli.main import run_command
import nested_dask as nd
try:
    nd.dashboard("run.zarr")
except ImportError as error:
    print(error)
print(run_command(["dashboard", "run.zarr"]), run_command(["report", "run.zarr"]))
"""


@pytest.fixture(autouse=True)
def _in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def bare(state):
    """The same run with no charts, which are what takes the time."""
    quantities = {name: replace(r, levels=[]) for name, r in state.estimate.quantities.items()}
    return replace(state, estimate=replace(state.estimate, quantities=quantities))


def block(page, name):
    return html.unescape(re.search(f'id="{name}">(.*?)</pre>', page, re.DOTALL)[1])


def test_a_report_is_whole_and_self_contained_and_needs_no_extra(tmp_path):
    state = state_of({"var": risks()["var"]}, warnings=["The tail is heavy."])
    stored("run.zarr", state)
    done = subprocess.run([sys.executable, "-c", WITHOUT_EXTRA], capture_output=True, text=True)
    assert done.stdout.splitlines()[1:] == ["run.html", "1 0"], done.stderr
    assert "pip install '.[dashboard]'" in done.stdout
    assert "pip install '.[dashboard]'" in done.stderr

    markup = (tmp_path / "run.html").read_text(encoding="utf-8")
    page = Page(markup)
    for words in (
        "var: VaR 99.5% 2.57580 2.57472 to 2.57688 0.00050 0.00040 0.00030 0.00025",
        "Stopped on request, short of the target",
        "2 8 differences 12,500,000 1 0.05000 0.283 9.00 1.00e8",
        "The tail is heavy.",
        "seed 77",
        "numpy 2.0.7",
    ):
        assert words in page.words
    assert json.loads(block(markup, "result")) == nd.load("run.zarr").to_dict()
    links = [
        value for _, attrs in page.tags for key, value in attrs.items() if key in ("src", "href")
    ]
    assert len(links) == 6
    for link in links:
        assert b"<svg" in base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"))
    assert not re.search(r"<script|<link|url\(|@import", markup)


def test_the_command_in_a_report_gives_the_same_digits(tmp_path, capsys):
    (tmp_path / "a b.py").write_text(MODEL_FILE)
    first = ["run", "a b.py", "--rmse", "0.01", "--exceedance", "1", "--max-cost", "1e7"]
    assert run_command([*first, "--store", "run.zarr", "--workers", "0"]) == 0
    result = nd.load("run.zarr")
    command = block(report_of(nd.Result(bare(result._state)), "run", "here"), "recipe")
    capsys.readouterr()
    assert run_command([*shlex.split(command)[1:], "--workers", "0", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["value"] == result.value
    assert "every digit" in caveat(result._state)


def test_the_python_in_a_report_passes_the_runs_settings(monkeypatch):
    goal = Goal(nd.Plan(inner=4, samples=[100, 50]), rmse={"var": 0.1})
    monkeypatch.setattr(nd, "estimate", lambda model, quantity, **settings: settings)
    names = {"model": None, "quantity": None}
    exec(recipe(state_of(risks(), goal=goal))[1], names)
    drawing = {"sampling": "random", "importance": "auto"}
    assert names["result"] == {"method": goal.method, "rmse": {"var": 0.1}, "seed": 77} | drawing


def test_the_command_for_a_store_of_the_first_release_gives_its_digits(tmp_path, capsys):
    result = nd.load(shutil.copytree(STORES / "format-1/put-on-call-finished.zarr", "old.zarr"))
    command = recipe(result._state)[1]
    assert "--sampling random --importance false" in command
    assert run_command([*shlex.split(command)[1:], "--workers", "0", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (found["cost"], found["description"]) == (result.cost, result.description)
    # Another type of processor may round differently.
    assert found["value"] == pytest.approx(result.value, rel=1e-9)


def test_a_method_that_was_named_on_resuming_keeps_its_points():
    state = state_of(goal=Goal("mlmc", rmse=0.1), source={"problem": "gaussian"})
    state = replace(state, estimate=replace(state.estimate, sampling="sobol"))
    assert "--sampling sobol" in recipe(state)[1]


def test_a_run_file_is_run_again_into_a_new_store():
    source = {"run_file": "/desk/run.toml", "problem": "/desk/loss.py:make", "folder": "/desk"}
    command = recipe(state_of(source=source))[1]
    assert command.startswith("nested-dask run /desk/run.toml ")
    assert command.endswith("--seed 77 --store reproduced.zarr")


def test_an_unfinished_run_is_not_passed_off_as_final():
    words = Page(report_of(nd.Result(bare(running())), "run", "here")).words
    assert "has not ended" in words
    assert "not digit for digit" in words


def test_users_words_stay_text():
    state = marked_up_state()
    quantities = {MARKUP: quantity_estimate(levels=quantity_estimate().levels[:1])}
    state = replace(state, estimate=replace(state.estimate, quantities=quantities))
    page = Page(report_of(nd.Result(state), MARKUP, MARKUP))
    assert page.words.count(MARKUP) >= 10
    assert not [attrs for _, attrs in page.tags if "onerror" in attrs]


def test_a_report_replaces_only_a_report_unless_told(tmp_path, capsys):
    stored("run.zarr", bare(state_of()))
    (tmp_path / "run.html").write_text("mine")
    assert run_command(["report", "run.zarr"]) == 2
    assert (tmp_path / "run.html").read_text() == "mine"
    assert run_command(["report", "run.zarr", "--output", "run.html"]) == 0
    assert run_command(["report", "run.zarr"]) == 0
    assert run_command(["report", "run.zarr", "--output", "nowhere/run.html"]) == 2
    assert run_command(["report", "absent.zarr"]) == 1
    errors = capsys.readouterr().err
    assert "cannot write nowhere/run.html" in errors
    assert "there is no run at" in errors
