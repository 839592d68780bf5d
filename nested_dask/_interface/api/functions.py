"""The functions that run a problem, carry on with it, and read its result."""

import os
import signal
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

from nested_dask._calibration.goal import Goal, Target
from nested_dask._errors import InputError
from nested_dask._interface.api.foreground import drive, how_to_resume, is_interactive
from nested_dask._interface.api.run import BackgroundRun, Run
from nested_dask._interface.display.progress import check_progress
from nested_dask._interface.results.result import Result
from nested_dask._interface.results.stored import read_result
from nested_dask._sampling.plan import Importance, Plan
from nested_dask._storage.run_store import RunStore

if TYPE_CHECKING:
    from distributed import Client

    from nested_dask._execution.driver.job import Job
    from nested_dask._model.base import NestedModel
    from nested_dask._model.problem import Problem
    from nested_dask._model.quantities.base import Quantity


def estimate(
    model: "NestedModel | Problem",
    quantity: "Quantity | Mapping[str, Quantity] | None" = None,
    *,
    rmse: Target | None = None,
    relative_rmse: Target | None = None,
    max_cost: float | None = None,
    max_time: float | None = None,
    method: str | Plan = "auto",
    sampling: str = "auto",
    importance: Importance = "auto",
    seed: int | None = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | str | None" = None,
    workers: int | None = None,
    progress: bool | Literal["auto"] = "auto",
) -> Result:
    """Estimate a quantity of X = E[F(Y, Z) | Y] to the error asked for.

    Ctrl-C and SIGTERM save the work and print the result so far. After Ctrl-C in a notebook or at
    a prompt, that result is returned. Otherwise the signal then has its usual effect.

    Parameters
    ----------
    model
        A `Model` or a `CompiledModel`, or a `Problem`, which brings its own quantity.
    quantity
        What to estimate, or a dict of quantities that share their samples.
    rmse, relative_rmse
        The root-mean-square error wanted, bias included: a number, or a dict by quantity. With
        both, the looser counts.
    max_cost
        The most inner draws that the whole run may use.
    max_time
        The most seconds that this call may sample for.
    method
        ``"auto"``, ``"ml2r"``, ``"mlmc"``, ``"nested"``, ``"adaptive"`` or a `Plan`.
    sampling
        ``"sobol"`` for randomised Sobol' points, ``"random"`` for independent draws, ``"table"``
        to visit every row of a `Scenarios`, or ``"auto"`` for the quickest that is sound. With a
        named ``method`` or a plan, ``"auto"`` means independent draws, and with a store that holds
        a run it means what that run uses.
    importance
        Whether to draw more scenarios in the tails that matter, and weight them. ``"auto"`` does
        where a pilot shows a gain, unless the draws are to be independent.
    seed
        Fixes every bit of the result, whatever the workers. By default one is drawn.
    store
        A path or an ``s3://`` URL for checkpoints. A run that is already there is carried on.
    client
        A Dask client, or a scheduler's address. By default a local cluster is used.
    workers
        The size of the local cluster; by default, the cores allowed. 0 uses this thread alone.
    progress
        False shows nothing.

    Examples
    --------
    >>> import nested_dask as nd
    >>> def outer(rng, n):
    ...     return rng.standard_normal(n)
    >>> def inner(rng, y, k):
    ...     return y[:, None] + rng.standard_normal((len(y), k))
    >>> result = nd.estimate(nd.Model(outer, inner), nd.Exceedance(1.5), rmse=1e-3, seed=1)
    >>> result.converged, round(result.value, 2)
    (True, 0.07)
    """
    from nested_dask._interface.api.jobs import as_problem, new_job

    goal = Goal(method, rmse, relative_rmse, max_cost, max_time, sampling, importance)
    problem = as_problem(model, quantity)
    job = new_job(problem, goal, seed=seed, store=store, client=client, workers=workers)
    return _finish(job, check_progress(progress))


def compare(
    models: "Mapping[str, NestedModel]",
    quantity: "Quantity | Mapping[str, Quantity] | None" = None,
    *,
    rmse: Target | None = None,
    relative_rmse: Target | None = None,
    max_cost: float | None = None,
    max_time: float | None = None,
    method: str | Plan = "auto",
    sampling: str = "auto",
    importance: Importance = "auto",
    seed: int | None = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | str | None" = None,
    workers: int | None = None,
    progress: bool | Literal["auto"] = "auto",
) -> Result:
    """Estimate how a quantity changes from the first model to each of the others.

    The models get the same random numbers, so most of their noise cancels. ``result[name]`` is
    that model's value less the first's, and for the first it is the value itself. The targets are
    for the changes: the first model has one only where a dict names it. ``cost`` and ``max_cost``
    count the inner draws of all the models. The other arguments are those of `estimate`.

    `start`, `resume`, `diagnose` and `Problem` take the same dict in place of a model.

    Examples
    --------
    >>> import nested_dask as nd
    >>> def model(volatility):
    ...     return nd.CompiledModel(lambda g: volatility * g[0], lambda y, z: y + z[0])
    >>> models = {"base": model(1.0), "vol up": model(1.1)}
    >>> moves = nd.compare(models, nd.Quantile(0.99), rmse=0.002, seed=1)
    >>> round(moves["base"].value, 1), round(moves["vol up"].value, 2)
    (2.3, 0.23)
    """
    from nested_dask._interface.api.jobs import as_problem, new_job

    if not isinstance(models, Mapping):
        raise InputError(
            f'models must be a dict, such as {{"base": model, "vol up": stressed}}; got {models!r}'
        )
    goal = Goal(method, rmse, relative_rmse, max_cost, max_time, sampling, importance)
    problem = as_problem(models, quantity)
    job = new_job(problem, goal, seed=seed, store=store, client=client, workers=workers)
    return _finish(job, check_progress(progress))


def start(
    model: "NestedModel | Problem | Mapping[str, NestedModel]",
    quantity: "Quantity | Mapping[str, Quantity] | None" = None,
    *,
    rmse: Target | None = None,
    relative_rmse: Target | None = None,
    max_cost: float | None = None,
    max_time: float | None = None,
    method: str | Plan = "auto",
    sampling: str = "auto",
    importance: Importance = "auto",
    seed: int | None = None,
    store: str | os.PathLike[str] | None = None,
    client: "Client | str | None" = None,
    workers: int | None = None,
    progress: bool | Literal["auto"] = "auto",
) -> Run:
    """Check the arguments, which are those of `estimate`, and run in the background.

    Progress shows during `Run.wait`. If Python exits first, the run saves its work and ends.

    Examples
    --------
    >>> import nested_dask as nd
    >>> run = nd.start(nd.problems.get("gaussian"), rmse=1e-7, workers=0)
    >>> run.stop()
    >>> run.wait().stop_reason
    'stopped'
    """
    from nested_dask._interface.api.jobs import as_problem, new_job

    goal = Goal(method, rmse, relative_rmse, max_cost, max_time, sampling, importance)
    problem = as_problem(model, quantity)
    job = new_job(problem, goal, seed=seed, store=store, client=client, workers=workers)
    return BackgroundRun(job, check_progress(progress))


def resume(
    store: str | os.PathLike[str],
    *,
    model: "NestedModel | Problem | Mapping[str, NestedModel] | None" = None,
    quantity: "Quantity | Mapping[str, Quantity] | None" = None,
    rmse: Target | None = None,
    relative_rmse: Target | None = None,
    max_cost: float | None = None,
    max_time: float | None = None,
    method: str | Plan | None = None,
    sampling: str = "auto",
    importance: Importance = "auto",
    seed: int | None = None,
    client: "Client | str | None" = None,
    workers: int | None = None,
    progress: bool | Literal["auto"] = "auto",
) -> Result:
    """Carry on with a stored run, toward its own goal except where an argument changes it.

    The arguments are those of `estimate`. ``model`` and ``quantity`` can be left out for a
    built-in problem, or one that was named on the command line, whose file is then run again.

    Examples
    --------
    >>> import tempfile
    >>> import nested_dask as nd
    >>> with tempfile.TemporaryDirectory() as store:
    ...     first = nd.estimate(nd.problems.get("gaussian"), rmse=1e-2, store=store, seed=1)
    ...     second = nd.resume(store, rmse=2e-3)
    >>> second.rmse <= 2e-3, second.seed
    (True, 1)
    """
    from nested_dask._interface.api.jobs import resumed_job

    job = resumed_job(
        store,
        model=model,
        quantity=quantity,
        seed=seed,
        client=client,
        workers=workers,
        method=method,
        sampling=sampling,
        importance=importance,
        rmse=rmse,
        relative_rmse=relative_rmse,
        max_cost=max_cost,
        max_time=max_time,
    )
    return _finish(job, check_progress(progress))


def load(store: str | os.PathLike[str]) -> Result:
    """Return the result so far of a stored run, finished or not. None of the model's code runs.

    Examples
    --------
    >>> import tempfile
    >>> import nested_dask as nd
    >>> with tempfile.TemporaryDirectory() as store:
    ...     result = nd.estimate(nd.problems.get("gaussian"), rmse=1e-2, store=store)
    ...     nd.load(store).value == result.value
    True
    """
    return read_result(RunStore(store))


def _finish(job: "Job", progress: bool) -> Result:
    state, received = drive(job, progress)
    result = Result(state)
    if received is not None:
        if progress and result.stop_reason == "interrupted":
            advice = how_to_resume(job, state, command_line=False)
            print(f"{result}\n\n{advice}", file=sys.stderr, flush=True)
        # A script must not go on as if it had its answer.
        if received != signal.SIGINT or not is_interactive():
            sys.stdout.flush()
            signal.raise_signal(received)
    return result
