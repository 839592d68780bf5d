"""A live view of runs, with their controls, in a notebook or on a page.

One thread for each open view (`app`) reads the run, carries out what was clicked and draws, so
neither a kernel nor a server ever waits for a store or a model.
"""

import importlib.util
import os
from typing import TYPE_CHECKING

from nested_dask._errors import NestedDaskError

if TYPE_CHECKING:
    from nested_dask._interface.api.run import Run
    from nested_dask._interface.dashboard.notebook import Dashboard
    from nested_dask._model.problem import Problem


class MissingExtra(NestedDaskError, ImportError):
    """Panel is not installed."""


def dashboard(
    subject: "Run | Problem | str | os.PathLike[str]",
    *,
    store: str | os.PathLike[str] | None = None,
) -> "Dashboard":
    """Return a live dashboard, which a notebook shows as a cell's value or through ``display``.

    It needs the ``dashboard`` extra. Viewing a store runs none of the model's code.

    Parameters
    ----------
    subject
        A `Run` or a store, to watch and steer it; a folder, to list the runs in it; or a
        `Problem`, for a form that launches it.
    store
        With a `Problem`, where its run is kept. A run that is already there is opened, and can
        be resumed with this problem.

    Examples
    --------
    >>> import nested_dask as nd
    >>> run = nd.start(nd.problems.get("gaussian"), rmse=1e-2, workers=0)
    >>> view = nd.dashboard(run)
    >>> run.wait().converged
    True
    """
    require_extra()

    from nested_dask._interface.dashboard.monitor import subject_of
    from nested_dask._interface.dashboard.notebook import Dashboard

    return Dashboard(subject_of(subject, store))


def require_extra() -> None:
    if importlib.util.find_spec("panel") is None:
        raise MissingExtra(
            "the dashboard needs Panel: in the project's folder run pip install '.[dashboard]', "
            "or anywhere pip install 'panel>=1.9,<2'; then restart JupyterLab if it is running"
        )
