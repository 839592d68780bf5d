"""Keeping the C library from giving a model's temporary arrays back to the system at every call."""

import ctypes
import platform
from functools import cache

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3
# The values that glibc moves to by itself, once a program has freed a large array.
LARGEST_FROM_HEAP, MOST_KEPT = 32 * 2**20, 64 * 2**20


@cache
def keep_freed_memory() -> None:
    """Let this process reuse freed arrays, instead of faulting in fresh pages for each new one.

    Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set, which pins both of glibc's thresholds
    below the size of one piece, and makes an array function several times slower.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, LARGEST_FROM_HEAP)
        mallopt(M_TRIM_THRESHOLD, MOST_KEPT)
