"""A model together with what is asked of it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from nested_dask._errors import InputError
from nested_dask._model.base import NestedModel
from nested_dask._model.quantities.base import Quantity


@dataclass(frozen=True)
class Problem:
    """A model and a quantity, or a dict of quantities: what the command line runs.

    ``truth`` is the exact answer, where one is known.

    Examples
    --------
    >>> import nested_dask as nd
    >>> model = nd.CompiledModel(lambda g: g[0], lambda y, z: y + z[0])
    >>> nd.Problem(model, nd.Exceedance(1.5)).quantity
    Exceedance(1.5)
    """

    model: NestedModel
    quantity: Quantity | Mapping[str, Quantity]
    _: KW_ONLY
    truth: Any = None
    description: str = ""

    def __post_init__(self) -> None:
        if not isinstance(self.model, NestedModel):
            raise InputError(
                f"model must be a Model or a CompiledModel, such as nd.Model(outer, inner); "
                f"got {self.model!r}"
            )
        if isinstance(self.quantity, Mapping):
            if not self.quantity or not all(isinstance(n, str) and n for n in self.quantity):
                raise InputError("a dict of quantities needs one or more names, each a string")
            object.__setattr__(self, "quantity", dict(self.quantity))
        for quantity in self.quantities.values():
            if not isinstance(quantity, Quantity):
                raise InputError(
                    "quantity must be such as nd.Exceedance(1.5) or nd.Expectation(f), or a dict "
                    f"of those; got {quantity!r}"
                )

    @property
    def quantities(self) -> dict[str, Quantity]:
        """The quantities by name. One that is not in a dict has the name ""."""
        return dict(self.quantity) if isinstance(self.quantity, Mapping) else {"": self.quantity}

    @property
    def _needs_pilot(self) -> bool:
        return any(quantity._needs_pilot for quantity in self.quantities.values())
