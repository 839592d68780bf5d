"""Starting a run whose driver outlives the caller."""

import json
import os
import subprocess
import sys

from nested_dask._calibration.goal import Goal, Target
from nested_dask._errors import ClusterError, InputError, ModelError, NestedDaskError, StoreError
from nested_dask._execution.driver.goals import tightened
from nested_dask._interface.api.run import AttachedRun, Run
from nested_dask._interface.display.progress import check_progress
from nested_dask._interface.results.stored import read_state
from nested_dask._interface.run_file.reader import read_run_file
from nested_dask._interface.submission.notes import Submission
from nested_dask._storage.records import to_json
from nested_dask._storage.run_store import RunStore

_ERRORS = (ClusterError, InputError, ModelError, StoreError, NestedDaskError)


def submit(run_file: str | os.PathLike[str]) -> Run:
    """Start a run file's driver, detached, on the file's cluster, and return a handle on it.

    The file, the model and the store are checked first. The run needs nothing more of this
    process, and the handle works through the store. Submitting the file again carries on with a
    run that has stopped.

    Parameters
    ----------
    run_file
        The path of a TOML file with the problem, the target, the store and the cluster.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import nested_dask as nd
    >>> with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
    ...     path = pathlib.Path(folder, "run.toml")
    ...     _ = path.write_text('''
    ...         problem = "gaussian"
    ...         store = "run.zarr"
    ...         target.rmse = 1e-2
    ...     ''')
    ...     nd.submit(path).wait().converged
    True
    """
    checked = read_run_file(run_file)
    store = RunStore(checked.required_store())
    checked.platform()
    _send(str(checked.path), None, None)
    return SubmittedRun(store, check_progress("auto"))


class SubmittedRun(AttachedRun):
    """Tightening one that has ended submits it again."""

    def _tighten_ended(self, rmse: Target) -> None:
        if not was_submitted(self._store):
            super()._tighten_ended(rmse)
        state = read_state(self._store)
        resubmit(self._store, tightened(state.goal, rmse, state.estimate.quantities))


def was_submitted(store: RunStore) -> bool:
    """Return whether `resubmit` can find this run's file."""
    submission = Submission.read(store)
    return submission is not None and any(
        map(os.path.isfile, (submission.copy, submission.run_file))
    )


def resubmit(store: RunStore, goal: Goal) -> Run:
    """Send a run back to its cluster, as it was last submitted, but toward this goal."""
    submission = Submission.read(store)
    if submission is None:
        raise StoreError(f"the run at {store.location} was not submitted from a run file")
    copy = submission.copy if os.path.isfile(submission.copy) else None
    if read_run_file(submission.run_file, copy=copy).store != store.location:
        raise StoreError(f"{submission.run_file} names another store than {store.location}")
    _send(submission.run_file, copy, goal)
    return SubmittedRun(store)


def _send(path: str, copy: str | None, goal: Goal | None) -> None:
    # A new process loads the model as its driver will, whatever this one has imported or changed.
    request = {"path": path, "copy": copy, "goal": goal and to_json(goal)}
    done = subprocess.run(
        [sys.executable, "-P", "-m", "nested_dask._interface.submission"],
        input=json.dumps(request),
        capture_output=True,
        text=True,
        errors="replace",
    )
    if not done.stdout:
        raise NestedDaskError(
            f"submitting ended with status {done.returncode}\n{done.stderr[-2000:]}".rstrip()
        )
    if reply := json.loads(done.stdout):
        raise next(each for each in _ERRORS if each.__name__ in reply["classes"])(reply["error"])
