"""A few numbers that stand for an array of any size, and tell a real change from rounding.

Each column is measured in its own tolerance: a millionth of its spread, plus a few roundings of
its mean. So neither units nor an offset matter, and a small column is not lost beside a large one.
"""

import math
import numbers
import zlib
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nested_dask._types import Floats

Sketch: TypeAlias = list[int]

# Smaller tolerances would take another CPU's rounding for an edit; larger ones would miss edits.
OF_SPREAD = 1e-6
OF_MEAN = 32 * float(np.finfo(np.float64).eps)
# Sketches count in these parts of a tolerance, so that whole numbers are precise enough.
PARTS = 8


def sketch(array: NDArray[Any]) -> Sketch:
    """Return the sketch of an array whose first axis runs over samples."""
    columns = np.divide(as_floats(array).T, 4, order="C")  # So that differences cannot overflow.
    holes = _fill_holes(columns)
    width, count = columns.shape
    gaps = columns - columns[:, :1]
    shift = (gaps / count).sum(axis=1)
    gaps -= shift[:, None]
    means = columns[:, 0] + shift
    tolerances = OF_SPREAD * (np.abs(gaps) / count).sum(axis=1) + OF_MEAN * np.abs(means)
    # Rounded to a power of two, a tolerance does not itself move with rounding errors. The odd
    # factor keeps round numbers away from the steps between powers.
    exponents = np.frexp(tolerances * 0.7)[1]
    gaps = np.ldexp(gaps, -exponents[:, None])
    mix = 0.75 + fixed_noise(width, 1) / 4
    # Weights of either sign let rounding errors cancel, while one changed value still shows.
    weights = fixed_noise(width * count + 1, 2)
    measures = [math.fsum(mix * np.ldexp(means, -exponents))] + [
        float(np.einsum("i,i", gaps.ravel(), shifted)) / math.sqrt(count)
        for shifted in (weights[1:], weights[:-1])
    ]
    layout = zlib.crc32(repr((array.shape, holes, exponents.tolist())).encode())
    return [layout, *(round(PARTS * measure / math.sqrt(width or 1)) for measure in measures)]


def alike(first: Sketch, second: Sketch, slack: int = 1) -> bool:
    """Return whether two sketches could come from one array, up to ``slack`` tolerances."""
    return first[:1] == second[:1] and all(
        abs(a - b) <= slack * PARTS for a, b in zip(first[1:], second[1:], strict=True)
    )


def fixed_noise(count: int, seed: int) -> Floats:
    """Return numbers spread over (-1, 1), from raw bits that NumPy keeps the same for good."""
    return np.random.PCG64(seed).random_raw(count).view(np.int64).astype(np.float64) * 2.0**-63


def as_floats(array: NDArray[Any]) -> Floats:
    """Return a table of floats, a row for each sample, that changes when ``array`` does."""
    table = array.reshape(len(array), -1)
    if table.dtype.names:
        return np.hstack([as_floats(array[name]) for name in table.dtype.names])
    if table.dtype.kind == "c":
        return np.hstack([as_floats(table.real), as_floats(table.imag)])
    if table.dtype.kind in "mM":
        table = table.astype(np.int64)
    if table.dtype.kind not in "biuf":
        table = np.array([_as_float(value) for value in table.flat]).reshape(table.shape)
    return np.asarray(table, dtype=np.float64)


def _fill_holes(columns: Floats) -> int:
    """Overwrite NaN and infinity with a value that leaves each column's scale alone. Count them."""
    finite = np.isfinite(columns)
    if finite.all():
        return 0
    first_finite = np.take_along_axis(columns, finite.argmax(axis=1)[:, None], axis=1)
    np.copyto(columns, np.where(np.isfinite(first_finite), first_finite, 0.0), where=~finite)
    return int(np.count_nonzero(~finite))


def _as_float(value: object) -> float:
    if isinstance(value, numbers.Real):
        return float(value)
    if isinstance(value, str):
        value = value.encode(errors="replace")
    # Other objects show only through the inner values that they lead to.
    return float(zlib.crc32(value)) if isinstance(value, bytes) else 0.0
