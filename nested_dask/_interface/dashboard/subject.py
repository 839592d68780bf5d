"""What a dashboard is opened on."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from nested_dask._errors import InputError
from nested_dask._interface.api.run import Run
from nested_dask._storage.run_store import RunStore

if TYPE_CHECKING:
    from nested_dask._model.problem import Problem


@dataclass(frozen=True)
class Subject:
    """Any of a handle on a run, its store (or a folder of stores) and its problem."""

    run: Run | None = None
    store: RunStore | None = None
    problem: "Problem | None" = None


def subject_of(given: Any, store: str | os.PathLike[str] | None) -> Subject:
    """Check the arguments of `dashboard`, without touching any store."""
    if isinstance(given, Run | str | os.PathLike):
        if store is not None:
            raise InputError("store goes with a Problem; a run or a store needs nothing more")
        return (
            Subject(given, given._store)
            if isinstance(given, Run)
            else Subject(store=RunStore(given))
        )

    from nested_dask._model.problem import Problem

    if not isinstance(given, Problem):
        raise InputError(
            "dashboard takes a Run from nd.start or nd.submit, a store, a folder of stores, or "
            f"nd.Problem(model, quantity); got {type(given).__name__}"
        )
    return Subject(store=None if store is None else RunStore(store), problem=given)
