"""What VaR and shortfall share: a distribution function on a grid that is fine where it counts.

Around each level's quantile lie the points centre + width * sinh(u), for evenly spaced u. Their
spacing grows with the distance from the centre, so a quantile that is far from where it was
expected is still found, coarsely, and the grid can then move to it.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from nested_dask._errors import InputError
from nested_dask._model.quantities.base import (
    Estimates,
    Outline,
    Quantity,
    Sketch,
    View,
    Windows,
    monotone,
    numbers_of,
    refuse_tiny_units,
    scalar_outline,
)
from nested_dask._types import Floats, Json

_OFFSETS = np.sinh(np.linspace(-9, 9, 127))
_MOST_LEVELS = 32
_SKETCH_POINTS = 60
_FOUND_AT = 0.2  # A quantile is found once its tail's probability is known to this fraction.


def grid_of(frame: Json) -> Floats:
    centres, widths = np.array(frame["centres"]), np.array(frame["widths"])
    return np.unique(centres[:, None] + widths[:, None] * _OFFSETS)


@dataclass(frozen=True)
class Crossing:
    """Where the estimated distribution function reaches one level.

    It does so ``fraction`` of the way from grid point ``cell`` to the next. ``slope`` is the
    inverse of the density there, ``noise`` the standard error of ``x``, and ``residual`` its
    error of interpolation. ``interim`` is as in ``View``.
    """

    x: float
    cell: int
    fraction: float
    slope: float
    noise: float
    residual: float
    interim: float
    off_grid: bool


def find_crossing(grid: Floats, estimates: Estimates, level: float) -> Crossing:
    cdf = monotone(estimates.value[: len(grid)])

    def invert(probability: float) -> tuple[float, int, float]:
        cell = int(np.clip(np.searchsorted(cdf, probability) - 1, 0, len(grid) - 2))
        rise = cdf[cell + 1] - cdf[cell]
        fraction = float(np.clip((probability - cdf[cell]) / rise, 0, 1)) if rise else 0.0
        return grid[cell] + fraction * (grid[cell + 1] - grid[cell]), cell, fraction

    x, cell, fraction = invert(level)
    tail = min(level, 1 - level)
    noise = max(float(estimates.noise[cell : cell + 2].max()), np.sqrt(tail * estimates.grain / 8))
    noise = min(noise, 1.0)  # It is infinite for a design whose levels are not all sampled.
    # A secant wide enough that its own noise is a small part of it.
    reach = min(max(12 * noise, tail * 1e-6), tail / 2)
    slope = (invert(level + reach)[0] - invert(level - reach)[0]) / (2 * reach)
    # Where a gap in the law lies within the noise, the quantile may be on its other side.
    farthest = max(abs(invert(level + side * min(3 * noise, reach))[0] - x) for side in (-1, 1))
    if farthest > 7.5 * noise * slope:
        slope = farthest / (2 * noise)
    near = slice(max(cell - 1, 0), cell + 3)
    densities = np.diff(cdf[near]) / np.diff(grid[near])
    bend = np.ptp(densities) / (2 * densities.max()) if densities.max() else 1.0
    # An eighth of the bend for a smooth law, rising to the far end of the cell at an atom.
    share = min(bend / 8 + 8 * bend**3, 1.0) * max(fraction, 1 - fraction)
    off_grid = not cdf[0] < level <= cdf[-1]
    found = noise <= _FOUND_AT * tail and not off_grid
    return Crossing(
        x=x,
        cell=cell,
        fraction=fraction,
        slope=slope,
        noise=noise * slope,
        residual=share * (grid[cell + 1] - grid[cell]),
        interim=np.nan if found else 0.9 * _FOUND_AT * tail,
        off_grid=off_grid,
    )


def _width(tail_length: float, aim: float | None, centre: float) -> float:
    """Return a width over which the error of a straight line is a small part of the aim."""
    width = tail_length / 2 if aim is None else min(np.sqrt(aim * tail_length), tail_length / 2)
    return float(max(width, 64 * np.spacing(abs(centre)), 1e-300))


class GridQuantity(Quantity):
    """A quantity at one or more probability levels, whose first columns are the grid's."""

    _needs_pilot = True
    _view_moves = True
    _depth = 2
    _title: str
    _reach: float  # How many widths from its centre a quantile may lie.
    _extra_columns = 0  # For each level, after the grid's.

    def __init__(self, level: float | Sequence[float] | Floats) -> None:
        self._levels, self._scalar = numbers_of("level", level)
        if ((self._levels <= 0) | (self._levels >= 1)).any():
            raise InputError(f"level must be between 0 and 1, such as 0.995; got {level!r}")
        if len(self._levels) > _MOST_LEVELS:
            raise InputError(f"level has over {_MOST_LEVELS} entries; use Cdf for a whole curve")

    def _describe(self) -> Json:
        level = self._levels.item() if self._scalar else self._levels.tolist()
        return {"kind": type(self).__name__, "level": level}

    def _labels(self, frame: Json) -> tuple[list[str], bool]:
        return [f"{self._title} {100 * level:.10g}%" for level in self._levels], self._scalar

    def _frame_at(self, centres: list[float], widths: list[float]) -> Json:
        frame = {"centres": centres, "widths": widths}
        return frame | {"columns": len(grid_of(frame)) + self._extra_columns * len(centres)}

    def _frame(self, outline: Outline, aim: float | None) -> Json:
        centre, spread = scalar_outline(self, outline)
        refuse_tiny_units(outline)
        scores = [NormalDist().inv_cdf(level) for level in self._levels]
        centres = [centre + spread * score for score in scores]
        widths = [
            _width(spread / (1 + abs(score)), aim, place)
            for score, place in zip(scores, centres, strict=True)
        ]
        return self._frame_at(centres, widths)

    def _crossings(self, frame: Json, estimates: Estimates) -> list[Crossing]:
        grid = grid_of(frame)
        return [find_crossing(grid, estimates, level) for level in self._levels]

    def _tail_length(self, entry: int, crossing: Crossing) -> float:
        """Return the distance over which the tail's probability falls by a factor of e."""
        return float(crossing.slope * min(self._levels[entry], 1 - self._levels[entry]))

    def _width_at(self, entry: int, crossing: Crossing, aim: Floats) -> float:
        return _width(self._tail_length(entry, crossing), aim[entry], crossing.x)

    def _reframe(self, frame: Json, estimates: Estimates, aim: Floats) -> Json | None:
        centres, widths = list(frame["centres"]), list(frame["widths"])
        residuals = self._view(frame, estimates).residual
        must_move = False
        for entry, crossing in enumerate(self._crossings(frame, estimates)):
            distance = abs(crossing.x - centres[entry])
            if crossing.off_grid:
                centres[entry], widths[entry] = crossing.x, distance
                must_move = True
            elif np.isnan(crossing.interim):
                width = self._width_at(entry, crossing, aim)
                strayed = distance > self._reach * width + 2 * crossing.noise
                # While the noise is the larger, the residual is mostly noise too. But near the
                # end, to wait on a large one costs more than to start afresh.
                is_near = crossing.noise < 2 * aim[entry]
                excused = min(crossing.noise, aim[entry] / 2) if is_near else crossing.noise
                coarse = residuals[entry] > max(0.3 * aim[entry], excused)
                if coarse:
                    width = min(width, max(widths[entry] / 2, crossing.noise))
                must_move |= bool(strayed or coarse)
                centres[entry], widths[entry] = crossing.x, width
        return self._frame_at(centres, widths) if must_move else None

    def _windows(self, frame: Json, estimates: Estimates | None, aim: Floats) -> Windows:
        centres, widths = list(frame["centres"]), list(frame["widths"])
        for entry, crossing in enumerate(self._crossings(frame, estimates) if estimates else []):
            if np.isnan(crossing.interim):
                centres[entry] = crossing.x
                widths[entry] = max(self._width_at(entry, crossing, aim), crossing.noise)
            elif not crossing.off_grid:
                centres[entry] = crossing.x
        return [(float(c - w), float(c + w)) for c, w in zip(centres, widths, strict=True)]

    def _stray_bias(
        self, frame: Json, estimates: Estimates, windows: Windows, score: float
    ) -> Floats:
        # Outside the windows a scenario stops with a noise of its distance over the score, whatever
        # the cap. So the differences between rungs barely show this bias.
        biases = np.zeros(len(self._levels))
        for entry, crossing in enumerate(self._crossings(frame, estimates)):
            gap = min(max(low - crossing.x, crossing.x - high, 0.0) for low, high in windows)
            if gap and np.isnan(crossing.interim):
                noise, length = gap / score, self._tail_length(entry, crossing)
                biases[entry] = noise * (noise / max(2 * length, noise / 2))
        return biases

    def _sketch(self, frame: Json, estimates: Estimates) -> Sketch | None:
        grid = grid_of(frame)
        cdf = monotone(estimates.value[: len(grid)])
        low, high = min(self._levels.min() / 10, 2e-3), min((1 - self._levels.max()) / 10, 2e-3)
        first, last = np.clip(np.searchsorted(cdf, [low, 1 - high]) - [1, 0], 0, len(grid) - 1)
        wanted = np.linspace(grid[first], grid[last], _SKETCH_POINTS)
        columns = np.unique(np.minimum(np.searchsorted(grid, wanted), len(grid) - 1))
        return Sketch("cdf", grid[columns], View.direct(columns, jump=1.0), monotone)
