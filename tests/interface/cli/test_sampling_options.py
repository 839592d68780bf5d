"""Choosing the sampling by options and by a run file's keys."""

import json

import pytest

import nested_dask as nd
from nested_dask._interface.cli.main import run_command
from nested_dask._interface.run_file.reader import read_run_file

HERE = ["--workers", "0", "--json"]
RUN = ["run", "gaussian", "--rmse", "5e-3", "--seed", "1"]


def result_of(capsys, *words):
    assert run_command([*map(str, words), *HERE]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ("--sampling auto --importance auto", ("sobol", False)),
        ("--sampling random", ("random", False)),
        ("--method mlmc", ("random", False)),
        ("--method mlmc --sampling sobol --importance No", ("sobol", False)),
        ("--sampling random --importance on", ("random", True)),
        ("--importance yes", ("sobol", True)),
    ],
)
def test_options_choose_the_sampling_and_resume_keeps_it(options, expected, tmp_path, capsys):
    first = result_of(capsys, *RUN, *options.split(), "--store", tmp_path)
    assert (first["sampling"], first["importance"]) == expected
    later = result_of(capsys, "resume", tmp_path, "--rmse", 3e-3)
    assert (later["sampling"], later["importance"]) == expected


@pytest.mark.parametrize(
    ("options", "words"),
    [("--importance maybe", "auto, true or false"), ("--sampling sobel", "'sobol'")],
)
def test_a_bad_word_is_named(options, words, capsys):
    assert run_command([*RUN, *options.split()]) == 2
    assert words in capsys.readouterr().err


def test_keys_choose_the_sampling_and_options_override_them(tmp_path, capsys):
    path = tmp_path / "run.toml"
    path.write_text(
        'problem = "gaussian"\nsampling = "random"\nimportance = false\ntarget.rmse = 1e-2\n'
    )
    assert result_of(capsys, "run", path)["sampling"] == "random"
    assert result_of(capsys, "run", path, "--sampling", "auto")["sampling"] == "sobol"


def test_a_file_with_another_sampling_than_its_stores_is_not_submitted(tmp_path, capsys):
    first = result_of(capsys, *RUN, "--store", tmp_path / "run.zarr")
    path = tmp_path / "run.toml"
    path.write_text(
        'problem = "gaussian"\nstore = "run.zarr"\nsampling = "random"\ntarget.rmse = 1e-3\n'
    )
    assert run_command(["submit", str(path)]) == 1
    assert "sampling was 'sobol' and is now 'random'" in capsys.readouterr().err
    assert nd.load(tmp_path / "run.zarr").to_dict() == first


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('importance = "yes"', 'true, false or "auto"'),
        ("importance = 1", 'true, false or "auto"'),
        ('sampling = "halton"', "unknown sampling"),
        ('[target]\nsampling = "random"', "move 'sampling' above"),
    ],
)
def test_a_bad_key_is_named(line, words, tmp_path):
    path = tmp_path / "run.toml"
    path.write_text(f'problem = "gaussian"\n{line}\n')
    with pytest.raises(nd.InputError, match=words):
        read_run_file(path)
