"""Packing a problem, with the user's own modules, for workers that have never seen them."""

import io
import marshal
import pickle
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from nested_dask._errors import ModelError
from nested_dask._execution.shipping.local_modules import (
    imports_in,
    loaded_local_modules,
    local_sources,
)
from nested_dask._model.problem import Problem
from nested_dask._types import Json

_REGISTRY_LOCK = threading.Lock()


@dataclass(frozen=True)
class PackedProblem:
    """``manifest`` holds the modules' text and the fingerprint, and is opened first."""

    manifest: bytes
    problem: bytes


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the modules that what it pickles comes from, or may import."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.imports: set[str] = set()

    def reducer_override(self, obj: object) -> Any:
        if isinstance(obj, CodeType):  # Cloudpickle would drop the file name from tracebacks.
            return marshal.loads, (marshal.dumps(obj),)
        reduced = super().reducer_override(obj)
        if isinstance(obj, FunctionType) and reduced is not NotImplemented:
            self.imports.update(imports_in(obj.__code__, obj.__globals__.get("__package__")))
        elif isinstance(obj, FunctionType | type):
            self.imports.add(obj.__module__ or "")
        elif isinstance(obj, ModuleType):
            self.imports.add(obj.__name__)
        return reduced


def pack(problem: Problem, fingerprint: Json) -> PackedProblem:
    """Pickle a problem, or raise a ModelError that says why it cannot be."""
    modules = loaded_local_modules()
    try:
        # By value first, so that workers see globals as they are now and not as first written.
        with _by_value(modules.values()):
            pickled, imports = _pickle(problem)
    except Exception:
        # A module may hold a lock or a connection. Workers then make their own by importing it.
        try:
            pickled, imports = _pickle(problem)
        except Exception as error:
            raise ModelError(
                f"the model or quantity cannot be pickled for the workers ({error}); create files, "
                f"locks and connections inside its functions, or run with workers=0"
            ) from error
    return PackedProblem(pickle.dumps((local_sources(modules, imports), fingerprint)), pickled)


def _pickle(problem: Problem) -> tuple[bytes, set[str]]:
    file = io.BytesIO()
    pickler = _Pickler(file)
    pickler.dump(problem)
    return file.getvalue(), pickler.imports


@contextmanager
def _by_value(modules: Iterable[ModuleType]) -> Iterator[None]:
    with _REGISTRY_LOCK:
        registered = cloudpickle.list_registry_pickle_by_value()
        added = [module for module in modules if module.__name__ not in registered]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            yield
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
