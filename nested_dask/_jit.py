"""Numba compilation of the package's own loops.

The first run after installing waits for each loop that it uses, about a second for 50 lines. So
whatever NumPy does nearly as fast is left to NumPy. Loops keep to scalars and indexing: Numba also
compiles each array method that they call, and takes three seconds over ``a[:] = b``.
"""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache, IndexDataCacheFile

from nested_dask._waits import COMPILING, waiting

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(*, reorder_sums: bool = False) -> Callable[[Function], Function]:
    """Compile on first use, without the GIL, and keep the machine code on disk.

    ``reorder_sums`` lets reductions vectorise. NaN and infinity keep their meaning either way.
    """
    flags = {"contract", "reassoc", "nsz"} if reorder_sums else {"contract"}
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": flags}

    def decorate(function: Function) -> Function:
        compiled: Any = numba.njit(**options)(function)
        if compiled is function:  # NUMBA_DISABLE_JIT is set.
            return function
        compiled._compiler.compile = waiting(COMPILING)(compiled._compiler.compile)
        with suppress(RuntimeError):  # No writable cache folder, as in a read-only container.
            compiled._cache = _Cache(function)
        return cast(Function, compiled)

    return decorate


class _Cache(FunctionCache):
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)  # type: ignore[no-untyped-call]
        self._cache_file: Any = _FilesByKey(self.cache_path, self._impl)

    @waiting(COMPILING)
    def save_overload(self, sig: object, data: object) -> None:
        super().save_overload(sig, data)  # type: ignore[no-untyped-call]


class _FilesByKey:
    """Gives each signature and type of processor an index of its own.

    Numba numbers a function's files in one index, with no lock. Two nodes that share a home
    folder can take the same number, and one then loads code for the other's processor.
    """

    def __init__(self, folder: str, cache: Any) -> None:
        self._folder, self._name = folder, cache.filename_base
        self._stamp = cache.locator.get_source_stamp()

    def load(self, key: object) -> object:
        return self._files(key).load(key)

    def save(self, key: object, data: object) -> None:
        with suppress(OSError):  # A full disk costs the next process a wait, and no more.
            self._files(key).save(key, data)

    def _files(self, key: object) -> Any:
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return IndexDataCacheFile(self._folder, f"{self._name}-{digest}", self._stamp)
