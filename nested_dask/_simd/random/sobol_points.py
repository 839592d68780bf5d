"""The Sobol' sequence before it is randomised, in its natural order.

Coordinate j of point i is the XOR of the direction numbers v[b, j] over the bits b that are set
in i. Words hold the binary digits backwards, the first in the lowest bit, as the scramble wants.
"""

import functools
import importlib.resources

import numpy as np
from numpy.typing import NDArray

from nested_dask._simd.ir import Value, intrinsic, select

# Even a late coordinate is stratified on its own, but each takes 132 bytes of every cached copy.
SOBOL_DIMENSIONS = 1024
DIGITS = 32


@functools.cache
def direction_numbers() -> NDArray[np.uint32]:
    """Return Joe and Kuo's numbers v, of shape (DIGITS, SOBOL_DIMENSIONS), digits backwards."""
    try:
        forwards = _from_scipys_file()
    except (OSError, KeyError):  # The file is private to SciPy, and may move.
        forwards = _from_scipys_engine()
    digits = np.unpackbits(np.ascontiguousarray(forwards, ">u4").view(np.uint8))
    backwards = np.packbits(digits, bitorder="little").view("<u4")
    return backwards.astype(np.uint32).reshape(forwards.shape)


def _from_scipys_file() -> NDArray[np.int64]:
    """Run each primitive polynomial's recurrence. This spares the slow import of scipy.stats."""
    path = importlib.resources.files("scipy") / "stats" / "_sobol_direction_numbers.npz"
    with path.open("rb") as file, np.load(file) as arrays:
        polynomials, initial = (arrays[name][:SOBOL_DIMENSIONS] for name in ("poly", "vinit"))
    degrees = np.frexp(polynomials)[1] - 1
    odd = np.zeros((DIGITS, SOBOL_DIMENSIONS), np.int64)
    odd[: initial.shape[1]] = initial.T
    for bit in range(1, DIGITS):
        following = np.zeros(SOBOL_DIMENSIONS, np.int64)
        for lag in range(1, min(bit, degrees.max()) + 1):
            is_term = (polynomials << lag >> degrees) & 1
            following ^= (is_term * odd[bit - lag] << lag) ^ ((lag == degrees) * odd[bit - lag])
        odd[bit] = np.where(bit < degrees, odd[bit], following)
    odd[:, 0] = 1
    return odd << np.arange(DIGITS - 1, -1, -1)[:, None]


def _from_scipys_engine() -> NDArray[np.int64]:
    from scipy.stats import qmc

    engine = qmc.Sobol(SOBOL_DIMENSIONS, scramble=False, bits=DIGITS)
    return np.asarray(engine._sv, np.int64).T  # type: ignore[attr-defined]


def run_of_ones(length: Value, dimension: Value) -> Value:
    """Return point 2^length - 1. Dimensions past the last repeat the first."""
    code = length.code
    runs = np.zeros((DIGITS + 1, SOBOL_DIMENSIONS), np.uint32)
    runs[1:] = np.bitwise_xor.accumulate(direction_numbers())
    place = length * SOBOL_DIMENSIONS + select(dimension < SOBOL_DIMENSIONS, dimension, 0)
    return code.table("sobol_runs", runs.tobytes()).element("i32", place).load("i32", wide=False)


def bits_changed(index: Value) -> Value:
    """Return how many bits adding one changes. The point changes by that run of ones."""
    return intrinsic("smin", intrinsic("ctpop", index ^ (index + 1)), DIGITS)


def point(index: Value, dimension: Value, bits: Value) -> Value:
    """Return one coordinate of a point, or of a point in each lane, from the lowest ``bits``."""
    code = index.code
    word = code.variable(code.constant("i32", 0).spread(index.wide))
    with code.count(bits) as bit:
        direction = run_of_ones(bit + 1, dimension) ^ run_of_ones(bit, dimension)
        word.set(select(((index >> bit) & 1).equals(0), word.get(), word.get() ^ direction))
    return word.get()
