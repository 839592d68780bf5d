"""Compiled loops that build and merge moment tables (the updates of Chan and of Pébay)."""

import numpy as np

from nested_dask._jit import jit
from nested_dask._statistics.moments import CUBES, FOURTHS, MEAN, PRODUCTS
from nested_dask._types import Floats, Ints

_TILE = 512  # Scenarios whose features stay in the first-level cache.


@jit()
def _merge_column(table: Floats, count: float, other: Floats, other_count: float) -> None:
    if count == 0:
        table[:] = other
        return
    total = count + other_count
    ours, theirs = count / total, other_count / total
    link = count * theirs
    features = table.shape[1]
    for i in range(features):
        gap = other[MEAN, i] - table[MEAN, i]
        squares, other_squares = table[PRODUCTS + i, i], other[PRODUCTS + i, i]
        table[FOURTHS, i] += (
            other[FOURTHS, i]
            + gap**4 * link * (ours * ours - ours * theirs + theirs * theirs)
            + 6 * gap**2 * (ours * ours * other_squares + theirs * theirs * squares)
            + 4 * gap * (ours * other[CUBES, i] - theirs * table[CUBES, i])
        )
        table[CUBES, i] += (
            other[CUBES, i]
            + gap**3 * link * (ours - theirs)
            + 3 * gap * (ours * other_squares - theirs * squares)
        )
        for j in range(features):
            cross = gap * (other[MEAN, j] - table[MEAN, j])
            table[PRODUCTS + i, j] += other[PRODUCTS + i, j] + cross * link
    for i in range(features):
        table[MEAN, i] += (other[MEAN, i] - table[MEAN, i]) * theirs


@jit()
def merge_into(table: Floats, count: float, other: Floats, other_count: float) -> None:
    """Add the scenarios of ``other`` to ``table``."""
    if other_count > 0:
        for column in range(table.shape[0]):
            _merge_column(table[column], count, other[column], other_count)


@jit()
def _fill_features(values: Floats, start: int, size: int, sizes: Ints, out: Floats) -> None:
    """Write the finest value, then each rung's average less the next coarser rung's."""
    finest = values[0, start : start + size]
    for n in range(size):
        out[0, n] = finest[n]
    # Averages are taken of departures from the finest value, so equal values give exact zeros.
    row = 1
    for rung in range(1, len(sizes)):
        target = out[rung]
        target[:size] = 0.0
        for _ in range(sizes[rung]):
            source = values[row, start : start + size]
            for n in range(size):
                target[n] += finest[n] - source[n]
            row += 1
        share = 1.0 / sizes[rung]
        for n in range(size):
            target[n] *= share
    for rung in range(len(sizes) - 1, 1, -1):
        target, finer = out[rung], out[rung - 1]
        for n in range(size):
            target[n] -= finer[n]


@jit()
def _shift(row: Floats, size: int, origin: float) -> None:
    for n in range(size):
        row[n] -= origin


@jit(reorder_sums=True)
def _total(row: Floats, size: int) -> float:
    total = 0.0
    for n in range(size):
        total += row[n]
    return total


@jit(reorder_sums=True)
def _sum_powers(features: Floats, size: int, out: Floats) -> None:
    for i in range(features.shape[0]):
        row = features[i]
        squares = cubes = fourths = 0.0
        for n in range(size):
            square = row[n] * row[n]
            squares += square
            cubes += square * row[n]
            fourths += square * square
        out[PRODUCTS + i, i], out[CUBES, i], out[FOURTHS, i] = squares, cubes, fourths
        for j in range(i):
            other = features[j]
            product = 0.0
            for n in range(size):
                product += row[n] * other[n]
            out[PRODUCTS + i, j] = out[PRODUCTS + j, i] = product


@jit()
def add_values(table: Floats, count: float, values: Floats, sizes: Ints) -> None:
    """Add scenarios to a ``table`` that holds ``count`` of them.

    ``values`` has shape (columns, rows, scenarios). Rung r, finest first, owns the next
    ``sizes[r]`` rows, and the finest has one.
    """
    features = np.empty((len(sizes), _TILE))
    tile = np.empty(table.shape[1:])
    for column in range(values.shape[0]):
        for start in range(0, values.shape[2], _TILE):
            size = min(_TILE, values.shape[2] - start)
            _fill_features(values[column], start, size, sizes, features)
            for i in range(len(sizes)):
                # Two shifts: the first is exact for a constant, and removes a large offset.
                origin = features[i, 0]
                _shift(features[i], size, origin)
                centre = _total(features[i], size) / size
                _shift(features[i], size, centre)
                tile[MEAN, i] = origin + centre
            _sum_powers(features, size, tile)
            _merge_column(table[column], count + start, tile, float(size))
