"""On a worker, importing the user's modules from the text that came with the problem."""

import importlib.abc
import sys
import threading
from collections.abc import Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import ClassVar

from nested_dask._execution.shipping.local_modules import ModuleText


class _Loader(importlib.abc.SourceLoader):
    def __init__(self, source: ModuleText) -> None:
        self._source = source

    def get_filename(self, fullname: str) -> str:
        return self._source.path or ""

    def get_data(self, path: str) -> bytes:
        if path == self.get_filename(""):
            return self._source.text
        with open(path, "rb") as file:
            return file.read()


class SentModules(importlib.abc.MetaPathFinder):
    """One run's modules. While active they stand in for any of the same names.

    A long-lived worker may hold older versions, from its own disk or from another run. Modules
    keep their original ``__file__``, so data files beside them work on a shared file system.
    """

    _active: ClassVar["SentModules | None"] = None
    _lock = threading.RLock()

    def __init__(self, sources: dict[str, ModuleText]) -> None:
        self._sources = sources
        self._set_aside: dict[str, ModuleType] = {}

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        source = self._sources.get(fullname)
        if source is None:
            return None
        spec = ModuleSpec(fullname, _Loader(source), origin=source.path)
        spec.has_location = source.path is not None
        spec.submodule_search_locations = source.folders
        return spec

    def activate(self) -> None:
        with self._lock:
            if SentModules._active is self:
                return
            if SentModules._active is not None:
                SentModules._active.deactivate()
            self._swap()
            sys.meta_path.insert(0, self)
            SentModules._active = self

    def deactivate(self) -> None:
        """Give the worker back the modules that it had."""
        with self._lock:
            if SentModules._active is self:
                sys.meta_path.remove(self)
                self._swap()
                SentModules._active = None

    def _swap(self) -> None:
        present = {name: sys.modules.pop(name) for name in self._sources if name in sys.modules}
        sys.modules.update(self._set_aside)
        self._set_aside = present
