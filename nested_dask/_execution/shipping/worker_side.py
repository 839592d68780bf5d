"""On a worker: load the run's problem once, then sample its tasks."""

import pickle
import socket
import threading
import time
import traceback
import weakref
from contextlib import suppress
from typing import Any

from distributed import get_worker

from nested_dask._errors import ClusterError, ModelError, NestedDaskError
from nested_dask._execution.runners.base import Task
from nested_dask._execution.runners.crashes import CrashLog
from nested_dask._execution.shipping.sent_modules import SentModules
from nested_dask._model.checks.fingerprint import differences
from nested_dask._model.problem import Problem
from nested_dask._statistics.ledger import pieces_of
from nested_dask._statistics.moments import Summary
from nested_dask._types import Json

Reply = tuple[str, bytes | str]  # "done" and the pieces, or an error's class name and its text.


class LoadedProblem:
    """A run's problem in this process, for all its workers and threads."""

    def __init__(
        self, problem: Problem, modules: SentModules | None = None, fingerprint: Json | None = None
    ) -> None:
        self.problem, self.modules = problem, modules
        self._fingerprint = fingerprint
        self._lock = threading.Lock()

    def verify(self) -> None:
        """Raise unless this copy behaves as the driver's does. State can be lost on the way."""
        with self._lock:
            changes = []
            if self._fingerprint is not None:
                with suppress(ModelError):  # Sampling will meet it too, and can say where.
                    changes = differences(self._fingerprint, self.problem)
            if changes:
                raise ClusterError(
                    f"the model behaves differently on {_here()} than in the driver "
                    f"({'; '.join(changes)}); it may rely on a file, an environment variable or "
                    f"a change to a module that the workers do not have"
                )
            self._fingerprint = None


# By run. An entry lasts as long as a worker's plugin, or the driver, holds it.
LOADED: weakref.WeakValueDictionary[str, LoadedProblem] = weakref.WeakValueDictionary()
_LOADING = threading.Lock()


def serve(run: str, request: bytes) -> Reply:
    """Sample a task, and reply in plain data whatever happens."""
    try:
        task, crash_log, verify = pickle.loads(request)
        loaded = _load(run)
        # A proxy, so that no reference cycle keeps a large problem alive after its run.
        return "done", pickle.dumps(_sample(weakref.proxy(loaded), task, crash_log, verify))
    except NestedDaskError as error:
        if (missing := _missing_module(error)) is not None:
            return "ClusterError", f"{_here()} lacks the module {missing!r}: {error}"
        return type(error).__name__, str(error)
    except (SystemExit, KeyboardInterrupt):  # These would shut the worker down.
        return "ModelError", f"the model tried to end its process\n{traceback.format_exc()}"
    except Exception:
        return "ClusterError", f"a task failed on {_here()}\n{traceback.format_exc()}"


def _sample(
    loaded: LoadedProblem, task: Task, crash_log: CrashLog | None, verify: bool
) -> tuple[object, float]:
    def sample(block: int) -> Summary:
        if crash_log is not None:
            crash_log.mark(block)
        return task.stream.draw(loaded.problem, task.seed, block)

    if loaded.modules is not None:
        loaded.modules.activate()
    if verify and crash_log is None:  # A model that crashes must do so in a logged block.
        loaded.verify()
    began = time.perf_counter()
    pieces = list(pieces_of(task.start, task.stop, sample))
    seconds = time.perf_counter() - began
    if crash_log is not None:
        crash_log.mark(None)
    if verify:
        loaded.verify()
    return pieces, seconds


def _load(run: str) -> LoadedProblem:
    plugin: Any = get_worker().plugins.get(run)
    if plugin is None:
        raise ClusterError(f"{_here()} has not been sent the model")
    with _LOADING:
        loaded = LOADED.get(run)
        if loaded is None:
            loaded = LOADED[run] = _unpack(plugin.manifest, plugin.problem)
        # The bytes can be as large as a scenario table.
        plugin.loaded, plugin.problem = loaded, None
    return loaded


def _unpack(manifest: bytes, pickled: bytes) -> LoadedProblem:
    sources, fingerprint = pickle.loads(manifest)
    modules = SentModules(sources)
    modules.activate()
    try:
        loaded = LoadedProblem(pickle.loads(pickled), modules, fingerprint)
    except Exception as error:
        modules.deactivate()
        raise ClusterError(
            f"{_here()} cannot load the model ({type(error).__name__}: {error}); "
            f"install the same packages for the workers as for the driver"
        ) from None
    weakref.finalize(loaded, modules.deactivate)
    return loaded


def _missing_module(error: BaseException | None) -> str | None:
    while error is not None and not isinstance(error, ModuleNotFoundError):
        error = error.__cause__
    return None if error is None else error.name


def _here() -> str:
    return f"a worker on {socket.gethostname()}"
