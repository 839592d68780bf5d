"""A NumPy generator whose normals come from the vector kernel."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from nested_dask._simd.random import normals
from nested_dask._types import Floats

# Below this many values, seeding the lanes costs more than they save.
_FEWEST = 256
_NUMBERS = (float, int)


def fast_generator(seed: np.random.SeedSequence) -> np.random.Generator:
    """Return a generator with fast ``standard_normal``, ``normal`` and ``lognormal``."""
    return FastGenerator(np.random.SFC64(seed))


class FastGenerator(np.random.Generator):
    """Each large request seeds the lanes afresh from the bit generator.

    So the bit generator holds all of the state, and saving, restoring, copying and spawning work
    as in NumPy. Small and invalid requests go to NumPy's methods, which raise their own errors.
    """

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        if out is None:
            if _count(size) >= _FEWEST and np.dtype(dtype) in (np.float64, np.float32):
                return self._fill(np.empty(size)).astype(dtype, copy=False)
        elif _can_fill(out, size) and np.dtype(dtype) == np.float64:
            return self._fill(out)
        return super().standard_normal(size, dtype, out)

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        values = self._shifted(loc, scale, size, exponentiate=False)
        return super().normal(loc, scale, size) if values is None else values

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        values = self._shifted(mean, sigma, size, exponentiate=True)
        return super().lognormal(mean, sigma, size) if values is None else values

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.bit_generator,)

    def _fill(
        self, out: Floats, mean: float = 0.0, deviation: float = 1.0, exponentiate: bool = False
    ) -> Floats:
        state = self.bit_generator.random_raw(normals.STATE_WORDS)
        _kernel()(state, out, out.size, mean, deviation, exponentiate)
        return out

    def _shifted(self, mean: Any, deviation: Any, size: Any, exponentiate: bool) -> Floats | None:
        """Return the values, or None if the request is one for NumPy."""
        if size is not None and _count(size) < _FEWEST:
            return None
        if isinstance(mean, _NUMBERS) and isinstance(deviation, _NUMBERS):
            if size is None or math.copysign(1.0, deviation) < 0:
                return None
            return self._fill(np.empty(size), float(mean), float(deviation), exponentiate)
        try:
            mean = np.asarray(mean).astype(np.float64, casting="safe", copy=False)
            deviation = np.asarray(deviation).astype(np.float64, casting="safe", copy=False)
            values = np.empty(np.broadcast(mean, deviation).shape if size is None else size)
            fits = np.broadcast(mean, deviation, values).shape == values.shape
        except (TypeError, ValueError):
            return None
        if not fits or values.size < _FEWEST or np.signbit(deviation).any():
            return None
        with np.errstate(all="ignore"):  # NumPy's own methods overflow without a warning.
            if deviation.ndim == 0:
                self._fill(values, 0.0, float(deviation))
            else:
                np.multiply(self._fill(values), deviation, out=values)
            values += mean
            return np.exp(values, out=values) if exponentiate else values


def _count(size: Any) -> int:
    """Return how many values a size asks for, or at most zero unless it is plainly valid."""
    if size is None or type(size) is int:
        return size or 0
    count = 1
    for length in size if isinstance(size, tuple | list) else (size,):
        if not (type(length) is int or isinstance(length, np.integer)) or length < 0:
            return 0
        count *= int(length)
    return count


def _can_fill(out: Any, size: Any) -> bool:
    return (
        isinstance(out, np.ndarray)
        and out.size >= _FEWEST
        and out.dtype == np.float64
        and out.flags.carray
        and (size is None or (_count(size) > 0 and tuple(np.atleast_1d(size)) == out.shape))
    )


@functools.cache
def _kernel() -> Callable[..., int]:
    library = normals.library()
    return library.function("normal", "array", "array", "i64", "double", "double", "i64")
