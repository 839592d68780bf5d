"""A comparison's quantities: the first model's own, and each other model's less the first's."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from nested_dask._errors import InputError
from nested_dask._model.comparison.change import Change
from nested_dask._model.comparison.stack import ModelStack
from nested_dask._model.quantities.base import Quantity
from nested_dask._model.quantities.composite.functions import Function
from nested_dask._model.quantities.composite.transformed import transformed
from nested_dask._types import Floats


class Role(NamedTuple):
    """Whose quantity it is, and whose is taken from it. Both are empty outside a comparison."""

    model: str
    baseline: str


def roles_of(models: Sequence[str], quantities: Sequence[str]) -> dict[str, Role]:
    """Return each model's quantities in turn, named ``model`` or ``model: quantity``."""
    roles = {
        ": ".join(filter(None, (model, name))): Role(model, models[0] if number else "")
        for number, model in enumerate(models)
        for name in quantities
    }
    if len(roles) < len(models) * len(quantities):
        raise InputError("two of the names 'model: quantity' are the same; rename a model")
    return roles


def compared_quantities(stack: ModelStack, asked: Mapping[str, Quantity]) -> dict[str, Quantity]:
    views = [_OfModel(stack, number) for number in range(len(stack.models))]
    quantities = [transformed(own, views[0]) for own in asked.values()]
    quantities += [
        Change(
            transformed(own, views[number]), transformed(own, views[0]), number, stack.is_continuous
        )
        for number in range(1, len(views))
        for own in asked.values()
    ]
    return dict(zip(roles_of(list(stack.models), list(asked)), quantities, strict=True))


class _OfModel(Function):
    """One model's X."""

    def __init__(self, stack: ModelStack, number: int) -> None:
        self._stack, self._number = stack, number

    def __call__(self, x: Floats) -> Floats:
        return x.reshape(len(x), len(self._stack.models), *self._stack.value_shape)[:, self._number]

    def describe(self) -> object:
        return f"the model {list(self._stack.models)[self._number]!r}"


class Gaps(Function):
    """Each later model's X less the first's, side by side."""

    def __init__(self, models: int) -> None:
        self._models = models

    def __call__(self, x: Floats) -> Floats:
        by_model = x.reshape(len(x), self._models, -1)
        gaps: Floats = (by_model[:, 1:] - by_model[:, :1]).reshape(len(x), -1)
        return gaps
