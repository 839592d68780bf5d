"""The forms in which ``inner`` may be given scenarios whose columns have names.

The samplers hold scenarios as one array. Each form turns some of its rows into what ``inner`` may
expect: an array that is also read by name, a record array, a dict or a DataFrame.
"""

import importlib.util
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nested_dask._checks import column_named

if TYPE_CHECKING:  # A compiled model that is in the cache must not wait for Numba.
    from nested_dask._model.array.draws import Inner

Form: TypeAlias = Callable[[NDArray[Any]], Any]
Columns: TypeAlias = dict[str, np.dtype[Any]]  # In the order of the array's last axis.


@dataclass(frozen=True, eq=False)
class InForm:
    """An ``inner`` that is given its scenarios in another form."""

    function: "Inner"
    form: Form

    def __call__(self, rng: np.random.Generator, y: NDArray[Any], k: int) -> ArrayLike:
        return self.function(rng, self.form(y), k)


class NamedColumns(np.ndarray[Any, Any]):
    """An array whose last axis can also be read by name. A column is a plain array."""

    _columns: Columns | None = None

    def __getitem__(self, key: Any) -> Any:
        plain, columns = self.view(np.ndarray), self._columns
        if columns is None:
            return plain[key]
        if isinstance(key, str):
            name = column_named(key, columns)
            return plain[..., list(columns).index(name)].astype(columns[name], copy=False)
        if isinstance(key, list) and key and all(isinstance(name, str) for name in key):
            return np.stack([self[name] for name in key], axis=-1)
        parts = key if isinstance(key, tuple) else (key,)
        axes = sum(self.ndim if p is ... else max(np.ndim(p), 1) for p in parts if p is not None)
        return named(columns, plain[key]) if axes < self.ndim else plain[key]

    def __getattr__(self, name: str) -> Any:
        if name not in (self._columns or ()):
            raise AttributeError(f"the scenarios have no column or attribute {name!r}")
        return self[name]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)


def forms_for(source: Any, scenarios: NDArray[Any]) -> list[Form]:
    """Return the forms of ``scenarios``, the quickest first. ``source`` is what they came from."""
    if scenarios.dtype.names:
        return [_as_records, _as_dict]
    labels = list(getattr(source, "column_names", getattr(source, "columns", ())))
    if scenarios.ndim < 2 or len(set(labels)) != len(labels) or len(labels) != scenarios.shape[-1]:
        return []
    has_types = hasattr(source, "__getitem__")
    columns = {
        label: np.asarray(source[label]).dtype if has_types else scenarios.dtype for label in labels
    }
    forms: list[Form] = [partial(named, {str(label): kind for label, kind in columns.items()})]
    if scenarios.ndim == 2 and importlib.util.find_spec("pandas"):
        forms.append(partial(_as_frame, columns))
    return forms


def named(columns: Columns, y: NDArray[Any]) -> NamedColumns:
    view = y.view(NamedColumns)
    view._columns = columns
    return view


def _as_records(y: NDArray[Any]) -> Any:
    return y.view(np.recarray)


def _as_dict(y: NDArray[Any]) -> dict[str, NDArray[Any]]:
    return {name: y[name] for name in y.dtype.names or ()}


def _as_frame(columns: Columns, y: NDArray[Any]) -> Any:
    pandas = importlib.import_module("pandas")
    typed = (column.astype(kind) for column, kind in zip(y.T, columns.values(), strict=True))
    return pandas.DataFrame(dict(zip(columns, typed, strict=True)), copy=False)
