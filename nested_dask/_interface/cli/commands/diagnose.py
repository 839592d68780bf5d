"""``nested-dask diagnose``."""

import json
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from nested_dask._errors import InputError, NestedDaskError
from nested_dask._interface.cli.commands import _options
from nested_dask._interface.cli.commands._outcome import DONE

if TYPE_CHECKING:
    from nested_dask._interface.diagnosis import Diagnosis

_PLOT_SUFFIXES = (".png", ".svg", ".pdf")


@click.command("diagnose")
@click.argument("problem")
@_options.number("--rmse", "E", _options.ERROR, "The target to predict costs for.")
@_options.number("--max-cost", "C", _options.COST, "Inner draws to spend on the study.")
@click.option("--inner", type=int, metavar="K", help="Inner draws on the first level.")
@click.option("--levels", type=int, metavar="R", help="How many levels; by default 7.")
@_options.quantity_options
@click.option("--name", metavar="NAME", help="Show this one of several quantities.")
@click.option("--index", type=int, metavar="I", help="Show this entry of a vector, from 0.")
@click.option("--plot", type=Path, metavar="FILE", help="Save the plots as .png, .svg or .pdf.")
@_options.seed_option
@_options.cluster_options
@_options.json_option
def command(index: int | None, plot: Path | None, as_json: bool, **arguments: Any) -> int:
    """Measure how a problem's levels converge.

    It also predicts the cost of each method. PROBLEM is as for the command run.
    """
    if plot is not None:
        _check_plot(plot)
    with redirect_stdout(sys.stderr):  # What a model prints is no part of the result.
        diagnosis = _study(**arguments)
    try:
        diagnosis = diagnosis if index is None else diagnosis[index]
    finally:  # A wrong index is no reason to lose the study.
        click.echo(json.dumps(diagnosis.to_dict(), allow_nan=False) if as_json else str(diagnosis))
    if plot is not None:
        try:
            diagnosis.plot().savefig(plot)
        except OSError as error:
            raise NestedDaskError(f"the plots cannot be saved: {error}") from error
    return DONE


def _check_plot(path: Path) -> None:
    if path.suffix.lower() not in _PLOT_SUFFIXES:
        raise InputError(f"--plot must name a .png, .svg or .pdf file; got {str(path)!r}")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder {path.parent} for --plot")


def _study(
    *,
    problem: str,
    quantile: tuple[float, ...],
    shortfall: tuple[float, ...],
    exceedance: tuple[float, ...],
    name: str | None,
    scheduler: str | None,
    **settings: Any,
) -> "Diagnosis":
    from nested_dask._interface.api.sources import find_problem, in_folder_of, source_of
    from nested_dask._interface.results.result import check_name

    source = source_of(problem, quantile=quantile, shortfall=shortfall, exceedance=exceedance)
    found = find_problem(source)
    if name is not None:
        check_name(name, found.quantities)

    from nested_dask._interface.diagnosis import diagnose

    with in_folder_of(source):
        diagnosis = diagnose(found, client=scheduler, **settings)
    return diagnosis if name is None else diagnosis[name]
