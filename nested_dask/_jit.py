"""Numba compilation of the package's own loops."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def jit(*, reorder_sums: bool = False) -> Callable[[Function], Function]:
    """Compile on first use, without the GIL, and keep the machine code on disk.

    ``reorder_sums`` lets reductions vectorise. NaN and infinity keep their meaning either way.
    """
    flags = {"contract", "reassoc", "nsz"} if reorder_sums else {"contract"}
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": flags}

    def decorate(function: Function) -> Function:
        try:
            return cast(Function, numba.njit(cache=True, **options)(function))
        except RuntimeError:  # No writable cache folder, as in a read-only container.
            return cast(Function, numba.njit(**options)(function))

    return decorate
