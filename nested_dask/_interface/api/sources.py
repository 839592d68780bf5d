"""Where a run's problem came from, so that it can be found again. None of its code runs here."""

import os
import sys
from contextlib import AbstractContextManager, chdir, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from nested_dask import problems
from nested_dask._errors import InputError, unknown_name
from nested_dask._storage.records import from_json, to_json
from nested_dask._types import Json

if TYPE_CHECKING:
    from nested_dask._model.problem import Problem

QUANTITY_OPTIONS = ("quantile", "shortfall", "exceedance")
QUANTITY_KEYWORDS = ("of", "tail", "contributions", "names")  # A run file may add these to a kind.


@dataclass(frozen=True)
class Source:
    """``problem`` is a built-in name, ``file.py:name`` or ``module:name``, or empty if it has none.

    ``folder`` is where a module is looked for. A run file's ``parameters``, ``quantities``,
    ``scenarios`` and ``compare`` are copied here, so that a store finds its problem whatever
    becomes of the file.
    The three lists come from the command line, and replace the problem's own quantities.
    ``keywords`` come with them.
    """

    problem: str = ""
    folder: str | None = None
    run_file: str | None = None
    parameters: Json | None = None
    quantities: Json | None = None
    quantile: list[float] | None = None
    shortfall: list[float] | None = None
    exceedance: list[float] | None = None
    keywords: Json | None = None
    scenarios: Json | None = None
    compare: Json | None = None

    @staticmethod
    def read(stored: Json) -> "Source":
        return from_json(stored, Source)

    def stored(self) -> Json:
        """Return the fields that are set, which the layers below keep without looking at them."""
        return {name: value for name, value in to_json(self).items() if value not in (None, "")}

    @property
    def name(self) -> str:
        """The problem as the command line would name it."""
        return self.run_file or self.problem

    @property
    def options(self) -> dict[str, list[float]]:
        return {name: values for name in QUANTITY_OPTIONS if (values := getattr(self, name))}

    def in_folder(self) -> AbstractContextManager[None]:
        """Work in a run file's folder, where the paths in its problem's code start."""
        folder = self.run_file and self.folder
        return chdir(folder) if folder and os.path.isdir(folder) else nullcontext()


def split_name(name: str) -> tuple[str, str]:
    """Return the file or module of ``place:name``, and the name, which by default is "problem"."""
    if name.endswith(".py") or ":" not in name:
        return name, "problem"
    place, _, attribute = name.rpartition(":")
    return place, attribute


def absolute_name(name: str, folder: str | os.PathLike[str]) -> str:
    """Return ``file.py:name`` as it is from any folder. Other names are so already."""
    place, attribute = split_name(name)
    if not place.endswith(".py"):
        return name
    return f"{os.path.abspath(os.path.join(folder, os.path.expanduser(place)))}:{attribute}"


@dataclass(frozen=True)
class QuantityEntry:
    name: str
    kind: str
    argument: Any
    options: Json

    @property
    def functions(self) -> list[str]:
        """The texts in it that may name a function."""
        given = (self.argument if self.kind == "expectation" else None, self.options.get("of"))
        return [text for text in given if isinstance(text, str)]


def quantity_entries(table: Json | None) -> list[QuantityEntry]:
    """Return a run file's quantities. A bare ``kind = argument`` is named for its kind."""
    entries = []
    for name, given in (table or {}).items():
        keys = given if isinstance(given, dict) else {name: given}
        kind = next(key for key in keys if key not in QUANTITY_KEYWORDS)
        options = {key: value for key, value in keys.items() if key != kind}
        entries.append(QuantityEntry(name, kind, keys[kind], options))
    return entries


def unknown_problem(name: str, folder: str = ".") -> InputError:
    """Return the error for a name that is not built in, with what it may have been meant for."""
    path = os.path.join(folder, name)
    if os.path.isfile(f"{path}.py"):
        return InputError(f"unknown problem {name!r}; did you mean {name + '.py'!r}?")
    if os.path.isfile(os.path.join(path, "zarr.json")):
        return InputError(
            f"{name} is a store, not a problem; nested-dask resume carries on with it"
        )
    if "." in name.rstrip(".") or "/" in name:
        return InputError(
            f"unknown problem {name!r}; give file.py:name, package.module:name or a built-in name"
        )
    return unknown_name("problem", name, problems.names())


def built_in_source(problem: "Problem") -> Source:
    """Return the source of a problem that is a built-in one, or else an empty one."""
    for name in problems.names():
        module = sys.modules.get(f"nested_dask.problems._{name.replace('-', '_')}")
        if module and module.model is problem.model and module.quantity is problem.quantity:
            return Source(name)
    return Source()
