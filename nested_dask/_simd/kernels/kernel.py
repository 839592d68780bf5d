"""A model's machine code, loaded once in each process."""

import functools
import importlib.metadata
import threading
from dataclasses import dataclass

from nested_dask._errors import ModelError
from nested_dask._simd import native
from nested_dask._simd.cache import Compiled, cached
from nested_dask._simd.frontend.snapshot import Snapshot
from nested_dask._simd.kernels import loops
from nested_dask._simd.random import normals
from nested_dask._types import Json
from nested_dask._waits import COMPILING_MODEL, waiting

# Enough for a sweep over parameters to come back to its kernels, yet a bound on their memory.
_MOST_LOADED = 128
_loaded: dict[str, "Kernel"] = {}
_lock = threading.Lock()


@dataclass(frozen=True)
class Source:
    """All that a kernel is built from. With no ``outer``, ``outer_dim`` counts table columns."""

    outer: Snapshot | None
    inner: Snapshot
    outer_dim: int
    inner_dim: int
    columns: tuple[str, ...] = ()

    @property
    def key(self) -> str:
        outer = self.outer.digest if self.outer else f"table {self.columns}"
        return f"{outer} {self.inner.digest} {self.outer_dim} {self.inner_dim}"


class Loop:
    """The sampling loop of one function, and what the function returns."""

    def __init__(self, library: native.Library, role: str, facts: Json) -> None:
        self.role = role
        self.run = library.function(role, *loops.PARAMETERS)
        self.shape = loops.Shape(*facts["shape"])
        self.value_shape = (self.shape.outputs,) if facts["is_tuple"] else ()
        self.fields: list[str] | None = facts["fields"]
        self.whole: list[bool] = facts["whole"]


class Kernel:
    def __init__(self, source: Source, compiled: Compiled) -> None:
        # Code that is not portable points into the source's arrays, which must outlive it.
        self.source = source
        _provide(compiled.facts["symbols"])
        library = native.Library(compiled.code)
        self.outer = Loop(library, "outer", compiled.facts["outer"]) if source.outer else None
        self.inner = Loop(library, "inner", compiled.facts["inner"])
        self.notices: list[str] = compiled.facts["notices"]
        self.fill = normals.library().address("fill")
        self.scratch_words = max(
            each.shape.scratch_words for each in (self.outer, self.inner) if each
        )


def kernel_for(source: Source) -> Kernel:
    kernel = _loaded.get(source.key)
    if kernel is not None:
        return kernel
    with _lock:
        if source.key not in _loaded:
            _loaded[source.key] = Kernel(source, _compiled(source))
            if len(_loaded) > _MOST_LOADED:
                del _loaded[next(iter(_loaded))]
        return _loaded[source.key]


def _compiled(source: Source) -> Compiled:
    @waiting(COMPILING_MODEL)
    def compile_now() -> Compiled:
        from nested_dask._simd.kernels.build import build  # Only this needs Numba.

        outer = source.outer.function if source.outer else None
        return build(
            outer, source.inner.function, source.outer_dim, source.inner_dim, source.columns
        )

    if all(each.portable for each in (source.outer, source.inner) if each):
        return cached(f"{_numba_version()} {source.key}", compile_now)
    return compile_now()


@functools.cache
def _numba_version() -> str:
    return importlib.metadata.version("numba")


def _provide(symbols: list[str]) -> None:
    """Start Numba's runtime if the code calls into it."""
    if any(name.startswith("NRT_") or not native.is_linkable(name) for name in symbols):
        from numba.core.registry import cpu_target
        from numba.core.runtime.nrt import rtsys

        rtsys.initialize(cpu_target.target_context)
    if missing := [name for name in symbols if not native.is_linkable(name)]:
        raise ModelError(f"the compiled model calls {missing[0]}, which this process does not have")
