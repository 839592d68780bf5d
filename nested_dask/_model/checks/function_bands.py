"""A user's f on fixed values of X, in bands that reach far beyond those the model gave.

Each band has its own sketch, so that large values far out do not hide a change in the middle.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from nested_dask._model.base import Fault
from nested_dask._model.checks.model_stages import clocks
from nested_dask._model.checks.sketch import Sketch, alike, fixed_noise, sketch
from nested_dask._types import Floats, Json

Behaviour: TypeAlias = Callable[[Floats], Floats | None]

# In widths of the range of X, which runs from 0 to 1.
EDGES = (-100.0, -10.0, -1.0, 0.0, 1.0, 2.0, 11.0, 101.0)
# Each band is tried in PARTS stretches, if f fails on the whole. More points notice a narrower
# change in f, and make the start slower.
PARTS, POINTS, FEW_POINTS = 16, 1024, 32
# An f that takes longer over PARTS values, on the processor's or the wall clock, gets few points.
SLOW_SECONDS = (0.002, 0.15)
# So many entries of a vector X keep a range of their own. Each adds to the store's metadata.
OWN_RANGES = 32


def range_of(means: Floats) -> Json:
    """Return where the values of X lie. A long vector's later entries share one range."""
    table = means.reshape(len(means), -1)
    groups = [*table.T[:OWN_RANGES], table[:, OWN_RANGES:]]
    low, high = np.array([np.quantile(group, [0.01, 0.99]) for group in groups if group.size]).T
    width = np.where(high > low, high - low, np.where(low == 0, 1.0, np.abs(low)))
    return {"shape": list(means.shape[1:]), "low": low.tolist(), "width": width.tolist()}


def record_function(behaviour: Behaviour, x_range: Json) -> Json | None:
    """Return a record of what f does, or None for a quantity that has no f."""
    x = values_of_x(x_range, places_in(0.0, 1.0, PARTS))
    with suppress(Fault):
        if _quietly(behaviour, x) is None:
            return None
    start = clocks()
    or_none(behaviour, x)
    points = FEW_POINTS if np.any(clocks() - start > SLOW_SECONDS) else POINTS
    step = [] if x_range["shape"] else _steepest_step(behaviour, x_range, points)
    bands = list(map(_sketch_of, _bands(behaviour, x_range, points, step)))
    return {"points": points, "step": step, "bands": bands}


def same_function(behaviour: Behaviour, x_range: Json, record: Json, slack: int) -> bool:
    bands = _bands(behaviour, x_range, record["points"], record["step"])
    return all(
        alike(stored, _sketch_of(values), slack) or (slack > 1 and _is_mostly_rounding(values))
        for stored, values in zip(record["bands"], bands, strict=True)
    )


def _bands(behaviour: Behaviour, x_range: Json, points: int, step: list[float]) -> Iterator[Floats]:
    for start, stop in pairwise(EDGES):
        extra = [place for place in step if start <= place < stop]
        places = np.append(places_in(start, stop, points), extra)
        yield _where_defined(behaviour, x_range, np.sort(places))[1]


def _sketch_of(values: Floats) -> Sketch:
    return sketch(values) if values.size else []


def _is_mostly_rounding(values: Floats) -> bool:
    """Say whether these are float32 values that level off, so that the last bit is their spread."""
    with np.errstate(all="ignore"):
        is_single = np.array_equal(values, values.astype(np.float32))
        if not is_single or np.array_equal(values, values.round()):
            return False
        return bool((values.std(axis=0) < 0.01 * np.abs(values.mean(axis=0))).any())


def _steepest_step(behaviour: Behaviour, x_range: Json, points: int) -> list[float]:
    """Return two places that hug f's largest jump, so that the least move of a threshold shows."""
    places = places_in(-1.0, 2.0, points)
    step: list[float] = []
    for _ in range(3):
        places, values = _where_defined(behaviour, x_range, places)
        if len(values) < 2:
            break
        rises = np.abs(np.diff(values.reshape(len(values), -1) / 2, axis=0)).max(axis=1)
        step = places[rises.argmax() :][:2].tolist()
        places = np.linspace(step[0], step[1], max(points // 4, PARTS))
    return step


def _where_defined(behaviour: Behaviour, x_range: Json, places: Floats) -> tuple[Floats, Floats]:
    """Return the places where f has a value, and those values. It need not have one everywhere."""
    for count in (1, PARTS):
        parts = np.array_split(places, count)
        x_parts = np.array_split(values_of_x(x_range, places), count)
        tried = [(part, or_none(behaviour, x)) for part, x in zip(parts, x_parts, strict=True)]
        found = [(part, values) for part, values in tried if values is not None]
        if len({values.shape[1:] for _, values in found}) == 1:
            return np.concatenate([p for p, _ in found]), np.concatenate([v for _, v in found])
    return np.empty(0), np.empty(0)


def or_none(behaviour: Behaviour, x: Floats) -> Floats | None:
    try:
        return _quietly(behaviour, x)
    except Fault:
        return None


def _quietly(behaviour: Behaviour, x: Floats) -> Floats | None:
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        values = behaviour(x)
    return None if values is None else np.array(values)


def places_in(start: float, stop: float, points: int) -> Floats:
    # Off the round numbers, where a jump in f would make rounding errors matter.
    return start + (stop - start) * (np.arange(points) + 0.5 + fixed_noise(points, 3) / 2) / points


def values_of_x(x_range: Json, places: Floats) -> Floats:
    low, width = np.array(x_range["low"]), np.array(x_range["width"])
    if x_range["shape"]:
        entries = math.prod(x_range["shape"])
        own = np.minimum(np.arange(entries), len(low) - 1)
        low, width, places = low[own], width[own], _scattered(places, entries)
    with np.errstate(over="ignore"):
        x: Floats = low + width * places
    return x.reshape(len(x), *x_range["shape"])


def _scattered(places: Floats, entries: int) -> Floats:
    """Return a vector near each place.

    Its entries part company in every other stretch. In the rest they stay close, where an f with a
    narrow domain is more likely to have a value.
    """
    apart = np.where(np.arange(len(places)) * PARTS // len(places) % 2, 0.5, 0.01)
    reach = apart * np.maximum(np.abs(places), 1)
    noise = fixed_noise(len(places) * entries, 4).reshape(-1, entries)
    vectors: Floats = places[:, None] + reach[:, None] * noise
    return vectors
