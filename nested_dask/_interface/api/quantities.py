"""Quantities as run files and the command line write them."""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

from nested_dask._errors import InputError, unknown_name
from nested_dask._interface.api.sources import QuantityEntry, Source, absolute_name, split_name
from nested_dask._model.names import Names
from nested_dask._model.quantities.base import Quantity
from nested_dask._model.quantities.contributions.allocation import Contributions
from nested_dask._model.quantities.density import Density
from nested_dask._model.quantities.expectation import Expectation
from nested_dask._model.quantities.information import ValueOfInformation
from nested_dask._model.quantities.probability import Cdf, Exceedance
from nested_dask._model.quantities.quantile import Quantile
from nested_dask._model.quantities.shortfall import ExpectedShortfall
from nested_dask._types import Floats

_MEASURES: dict[str, Callable[..., Any]] = {
    "exceedance": Exceedance,
    "cdf": Cdf,
    "density": Density,
    "quantile": Quantile,
    "shortfall": ExpectedShortfall,
}
_OPERATIONS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.USub: operator.neg,
}
_FORMULA = 'a formula has + - * /, brackets, numbers and the names above it, as in "var - mean"'


def total(x: Floats) -> Floats:
    """What ``of = "sum"`` stands for."""
    sums: Floats = x.reshape(len(x), -1).sum(axis=1)
    return sums


class QuantityMaker:
    """Makes a source's quantities for a model with these ``columns``. ``load`` finds functions."""

    def __init__(self, source: Source, columns: Names, load: Callable[[str], Any]) -> None:
        self._source, self._columns, self._load = source, columns, load

    def make(self, entry: QuantityEntry, earlier: Mapping[str, Quantity]) -> Quantity:
        kind, argument, options = entry.kind, entry.argument, dict(entry.options)
        if kind == "formula":
            if options:
                raise InputError(f"a formula takes no {next(iter(options))}")
            return _formula(argument, earlier)
        if "tail" in options and kind != "shortfall":
            raise InputError("tail is only for a shortfall")
        if "of" in options:
            options["of"] = self._of(options["of"])
        if options.pop("contributions", False):
            if kind not in ("quantile", "shortfall"):
                raise InputError("contributions are only of a quantile or a shortfall")
            own = {key: options.pop(key) for key in ("of", "names") if key in options}
            if own.get("of") is total:  # That is what contributions add up to anyway.
                del own["of"]
            return Contributions(_MEASURES[kind](argument, **options), **own)
        if kind == "value_of_information":
            return ValueOfInformation(**options)
        if kind == "expectation":
            return Expectation(None if argument is True else self._function(argument), **options)
        quantity: Quantity = _MEASURES[kind](argument, **options)
        return quantity

    def _of(self, given: Any) -> Any:
        if not isinstance(given, str) or given in (self._columns or ()):
            return given
        if given == "sum":
            return total
        try:
            function = self._function(given)
        except InputError as error:
            columns = f" ({', '.join(map(str, self._columns[:8]))})" if self._columns else ""
            raise InputError(
                f'of must be a column{columns}, "sum" or a function; got {given!r}: {error}'
            ) from None
        if not callable(function):
            raise InputError(f"of names {given}, which is a {type(function).__name__}: no function")
        return function

    def _function(self, name: str) -> Any:
        source = self._source
        if ":" not in name and ":" not in source.problem:
            raise InputError('name the function with its file, as in "payoffs.py:call"')
        own = name if ":" in name else f"{split_name(source.problem)[0]}:{name}"
        return self._load(absolute_name(own, source.folder or "."))


def _formula(text: str, known: Mapping[str, Quantity]) -> Quantity:
    """Read arithmetic on the ``known`` quantities. It is parsed, and never run as code."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name) | ast.Constant(value=str(name)):
                if name not in known:
                    raise unknown_name("quantity", name, known) if known else InputError(_FORMULA)
                return known[name]
            case ast.Constant(value=int() | float() as number):
                return float(number)
            case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATIONS:
                return -value(operand)
            case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATIONS:
                return _OPERATIONS[type(sign)](value(left), value(right))
        raise InputError(f"{_FORMULA}; got {text!r:.80}")

    try:
        found = value(ast.parse(text.strip(), mode="eval").body)
    except ZeroDivisionError:
        raise InputError("the divisor is zero") from None
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        found = None
    if not isinstance(found, Quantity):
        raise InputError(f"{_FORMULA}; got {text!r:.80}")
    return found
