"""What has been released stays: names, arguments and their order, flags, and result keys."""

import inspect

import click
import pytest

import nested_dask as nd
from nested_dask._interface.command_line import _group as cli

RUNNING = "rmse relative_rmse max_cost max_time method seed"
# Before the bar, arguments that may be given by position.
SIGNATURES = {
    "estimate": f"model quantity | {RUNNING} store client workers progress",
    "start": f"model quantity | {RUNNING} store client workers progress",
    "resume": f"store | model quantity {RUNNING} client workers progress",
    "load": "store |",
    "diagnose": "model quantity | rmse max_cost inner levels seed client workers progress",
    "submit": "run_file |",
    "dashboard": "subject | store",
    "Model": "outer inner | outer_cost block_draws",
    "CompiledModel": "outer inner | outer_dim inner_dim outer_cost block_draws",
    "Scenarios": "path_or_table | columns decimal header",
    "Problem": "model quantity truth description |",
    "Plan": "| inner samples root weights antithetic alpha",
    "Expectation": "f |",
    "Exceedance": "threshold |",
    "Cdf": "points |",
    "Density": "points |",
    "Quantile": "level |",
    "ExpectedShortfall": "level |",
    "ValueOfInformation": "|",
}
MEMBERS = {
    "Result": "bias converged cost description interval levels method plot projected_cost rmse "
    "seed status std_error stop_reason to_dict value warnings",
    "Run": "snapshot stop tighten wait",
    "Diagnosis": "alpha beta c_1 c_2 cost entry forecasts levels noise_ratio order plot rmse seed "
    "to_dict verdict warnings",
    "problems": "descriptions get names",
    "theory": "bias_coefficient cdf_coefficient density_coefficient extrapolation_weights "
    "level_weights partial_bell remaining_bias_factor",
}
ERRORS = ["NestedDaskError", "ModelError", "StoreError", "ClusterError", "InputError"]
FLAGS = {
    "dashboard": "--port",
    "diagnose": "--rmse --max-cost --inner --levels --quantile --shortfall --exceedance "
    "--name --index --plot --seed --workers --scheduler --json",
    "problems": "",
    "report": "--output -o",
    "resume": "--rmse --relative-rmse --max-cost --max-time --method --workers --scheduler --json",
    "run": "--rmse --relative-rmse --max-cost --max-time --method --quantile "
    "--shortfall --exceedance --seed --store --workers --scheduler --json",
    "status": "--watch --json",
    "stop": "",
    "submit": "--dry-run --here --copy",
}


def test_every_public_name_is_listed_here():
    assert set(nd.__all__) == {*SIGNATURES, *MEMBERS, *ERRORS, "__version__"}
    assert all(issubclass(getattr(nd, name), nd.NestedDaskError) for name in ERRORS)


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_stay(name):
    ordered, named = (part.split() for part in SIGNATURES[name].split("|"))
    found = inspect.signature(getattr(nd, name)).parameters
    positional = [p.name for p in found.values() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert positional[: len(ordered)] == ordered
    assert set(named) <= set(found)


@pytest.mark.parametrize("name", MEMBERS)
def test_members_stay(name):
    assert set(MEMBERS[name].split()) <= set(dir(getattr(nd, name)))


@pytest.mark.parametrize("name", FLAGS)
def test_flags_stay(name):
    command = cli.get_command(click.Context(cli), name)
    assert set(FLAGS[name].split()) <= {flag for option in command.params for flag in option.opts}
