"""What differs between machines in a sound model's values, and how a fingerprint allows for it.

A processor's vector instructions change the last bit of a float32 function. A BLAS picks its own
basis for a covariance with equal eigenvalues, which gives other draws of the same law.
"""

import functools
import platform
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from nested_dask._model.array.points.distributions import read_request
from nested_dask._model.checks.sketch import fixed_noise
from nested_dask._simd.random.generator import FastGenerator, fast_generator

# Times the usual tolerance, where the arithmetic is another's. It covers a hundred float32 steps,
# and still shows an edit of a thousandth.
SLACK = 100

_is_portable: ContextVar[bool] = ContextVar("is_portable", default=False)


@functools.cache
def signature() -> int:
    """Return a number that differs between machines whose NumPy rounds differently."""
    crc = zlib.crc32(platform.machine().encode())
    for kind in (np.float32, np.float64):
        x: Any = (2 + fixed_noise(32 * 32, 5)).astype(kind).reshape(32, 32)
        functions = (np.exp, np.expm1, np.log, np.log1p, np.sin, np.tanh, np.arctan)
        for values in (*(function(x) for function in functions), x**x, x @ x, x @ x[0]):
            crc = zlib.crc32(values.tobytes(), crc)
    return crc


@contextmanager
def portable_draws(wanted: bool) -> Iterator[None]:
    """Have `generator_for` give, in this thread, generators that need no basis to be chosen."""
    token = _is_portable.set(wanted)
    try:
        yield
    finally:
        _is_portable.reset(token)


def generator_for(seed: np.random.SeedSequence) -> np.random.Generator:
    return _Portable(np.random.SFC64(seed)) if _is_portable.get() else fast_generator(seed)


class _Portable(FastGenerator):
    """Correlates its normals by the symmetric root, as chosen numbers are.

    A run's ordinary draws keep NumPy's own factor, since any basis gives them the same law.
    """

    def multivariate_normal(self, *args: Any, **kwargs: Any) -> Any:
        if (request := read_request("multivariate_normal", args, kwargs)) is None:
            return super().multivariate_normal(*args, **kwargs)
        return request.finish(self.standard_normal(request.shape))
