"""Options that several commands share."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

Function = TypeVar("Function", bound=Callable[..., Any])


def _together(*options: Callable[[Any], Any]) -> Callable[[Function], Function]:
    def decorate(function: Function) -> Function:
        for option in reversed(options):
            function = option(function)
        return function

    return decorate


def _number(flag: str, metavar: str, text: str, *, multiple: bool = False) -> Callable[[Any], Any]:
    return click.option(flag, type=float, metavar=metavar, help=text, multiple=multiple)


# The fields of a Goal, each None unless it is given.
goal_options = _together(
    _number("--rmse", "E", "Root-mean-square error wanted, bias included."),
    _number("--relative-rmse", "E", "The same, as a fraction of the value."),
    _number("--max-cost", "C", "Most inner draws for the whole run."),
    _number("--max-time", "T", "Most seconds for this command."),
    click.option("--method", metavar="M", help="auto, ml2r, mlmc, nested or adaptive."),
)
# The keywords of `sources.source_of`.
quantity_options = _together(
    _number("--quantile", "L", "Estimate the VaR at this level. Repeatable.", multiple=True),
    _number("--shortfall", "L", "Estimate the expected shortfall. Repeatable.", multiple=True),
    _number("--exceedance", "C", "Estimate P(X > C). Repeatable.", multiple=True),
)
cluster_options = _together(
    click.option("--workers", type=int, metavar="N", help="Local workers; 0 for this process."),
    click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler."),
)
seed_option = _together(
    click.option("--seed", type=int, metavar="S", help="By default one is drawn and reported.")
)
json_option = _together(
    click.option("--json", "as_json", is_flag=True, help="Print the result as JSON.")
)
