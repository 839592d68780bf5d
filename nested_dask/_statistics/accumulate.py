"""Compiled loops that build and merge moment tables (the updates of Chan and of Pébay)."""

import math

import numpy as np

from nested_dask._jit import jit
from nested_dask._statistics.table_layout import CUBES, FOURTHS, MEAN, PRODUCTS
from nested_dask._types import Floats, Ints

_TILE = 1024  # Scenarios whose features stay in the first-level cache.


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
    """Write the finest value, then each level's average less the next coarser level's."""
    finest = values[0, start : start + size]
    # Measured from one of the values, which removes any offset and is exact for a constant.
    origin, target = finest[0], out[0]
    for n in range(size):
        target[n] = finest[n] - origin
    # Averages are taken of departures from the finest value, so equal values give exact zeros.
    row = 1
    for level in range(1, len(sizes)):
        target = out[level]
        target[:size] = 0.0
        for _ in range(sizes[level]):
            source = values[row, start : start + size]
            for n in range(size):
                target[n] += finest[n] - source[n]
            row += 1
        share = 1.0 / sizes[level]
        for n in range(size):
            target[n] *= share
    for level in range(len(sizes) - 1, 1, -1):
        target, finer = out[level], out[level - 1]
        for n in range(size):
            target[n] -= finer[n]


@jit(reorder_sums=True)
def _power_sums(row: Floats) -> tuple[float, float, float, float]:
    first = second = third = fourth = 0.0
    for n in range(len(row)):
        square = row[n] * row[n]
        first += row[n]
        second += square
        third += square * row[n]
        fourth += square * square
    return first, second, third, fourth


@jit(reorder_sums=True)
def _product_sum(row: Floats, other: Floats) -> float:
    total = 0.0
    for n in range(len(row)):
        total += row[n] * other[n]
    return total


@jit()
def _fill_tile(features: Floats, size: int, origin: float, out: Floats) -> None:
    """Write the moments of features, of which the first is measured from ``origin``."""
    for i in range(len(features)):
        first, second, third, fourth = _power_sums(features[i, :size])
        mean = out[MEAN, i] = first / size
        out[PRODUCTS + i, i] = max(second - first * mean, 0.0)
        out[CUBES, i] = third - mean * (3 * second - 2 * first * mean)
        out[FOURTHS, i] = max(
            fourth - mean * (4 * third - mean * (6 * second - 3 * first * mean)), 0
        )
        for j in range(i):
            product = _product_sum(features[i, :size], features[j, :size]) - first * out[MEAN, j]
            out[PRODUCTS + i, j] = out[PRODUCTS + j, i] = product
    out[MEAN, 0] += origin


@jit()
def add_values(table: Floats, count: float, values: Floats, sizes: Ints) -> bool:
    """Add scenarios to a ``table`` that holds ``count`` of them. Say if its means stay finite.

    ``values`` has shape (columns, rows, scenarios). Level r, finest first, owns the next
    ``sizes[r]`` rows, and the finest has one.
    """
    features = np.empty((len(sizes), _TILE))
    tile = np.empty(table.shape[1:])
    for column in range(values.shape[0]):
        for start in range(0, values.shape[2], _TILE):
            size = min(_TILE, values.shape[2] - start)
            _fill_features(values[column], start, size, sizes, features)
            _fill_tile(features, size, values[column, 0, start], tile)
            _merge_column(table[column], count + start, tile, float(size))
    return math.isfinite(table[:, MEAN].sum())
