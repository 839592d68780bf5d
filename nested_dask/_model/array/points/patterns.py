"""The pattern of a function's calls to its generator, read from a few calls of different sizes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nested_dask._model.array.calling.sizes import called_at
from nested_dask._model.array.draws import ArrayDraws, Functions
from nested_dask._model.array.points.generator import Site
from nested_dask._model.array.points.placement import (
    MOST_COORDINATES,
    Placement,
    Slot,
    fitted_shape,
    is_per_scenario,
    layouts,
)
from nested_dask._model.array.points.trials import Outcome, Trials, Visit
from nested_dask._simd.random.generator import fast_generator

SEED = 0x70726F6265
# The (n, k) of the calls. Every process repeats the first, to learn the sites in its own code.
SIZES = {"outer": ((2, 1), (7, 1), (1, 1), (5, 1)), "inner": ((2, 3), (3, 5), (1, 1), (5, 2))}


def ordinary_scenarios(model: Functions, count: int) -> NDArray[Any]:
    return ArrayDraws(model, fast_generator(np.random.SeedSequence(SEED))).scenarios(count)


def trace(model: Functions, name: str, n: int, k: int) -> Outcome:
    """Call ``outer`` or ``inner`` on fixed, ordinary numbers."""
    function: Callable[..., object] = getattr(model, name)
    n, k = called_at(function, n, k)
    scenarios = ordinary_scenarios(model, n) if name == "inner" else None
    return Trials(name, function, {}, SEED).run(scenarios, np.empty((0, n, k)))


def candidates(traces: Sequence[Outcome]) -> Placement:
    """Place each call whose size gives every draw the same count of numbers.

    Where a shape allows several layouts, the first stands in for the right one.
    """
    sizes = [(outcome.values.shape[0], outcome.values.shape[1]) for outcome in traces]
    by_site = [_by_site(outcome) for outcome in traces]
    whole: Placement = {}
    looped: Placement = {}
    for site in by_site[0]:
        visits = [grouped.get(site, []) for grouped in by_site]
        if not all(visits):
            continue
        if slots := _slots(visits, sizes, scenario_axes=1):
            whole[site] = slots
            continue
        each = len(visits[0]) // sizes[0][0]
        if [len(v) for v in visits] == [each * n for n, _ in sizes]:
            slots = _slots([v[:each] for v in visits], sizes, scenario_axes=0)
            if len(slots) == each:
                looped[site] = slots
    # A loop over scenarios is run one scenario at a time, which would slow the other calls down.
    return numbered(whole or looped, traces)


def numbered(placement: Placement, traces: Sequence[Outcome]) -> Placement:
    """Deal out the coordinates in the order of the calls, since the first ones are the best."""
    longest_first = sorted(traces, key=lambda outcome: -len(outcome.visits))
    order = dict.fromkeys((v.site, v.number) for outcome in longest_first for v in outcome.visits)
    result: Placement = {}
    coordinate, looped = 0, is_per_scenario(placement)
    for site, number in order:
        if number < len(placement.get(site, ())) and (coordinate < MOST_COORDINATES or looped):
            slot = placement[site][number]
            result.setdefault(site, []).append(replace(slot, coordinate=coordinate))
            coordinate += slot.width
    return result


def shared_method(traces: Sequence[Outcome], name: str) -> str | None:
    """Return a method that gives too few numbers for each draw to have its own, seeds aside."""
    sizes = [(outcome.values.shape[0], outcome.values.shape[1]) for outcome in traces]
    by_site = [_by_site(outcome) for outcome in traces]
    for site in by_site[0]:
        totals = [(sum(math.prod(v.shape) for v in each.get(site, ())),) for each in by_site]
        fitted = fitted_shape(totals, sizes)
        own = (1, 1) if name == "inner" else (1, 0)
        if fitted and fitted[0][1:] != own and site[0] not in ("integers", "bytes"):
            return str(site[0])
    return None


def _by_site(outcome: Outcome) -> dict[Site, list[Visit]]:
    grouped: dict[Site, list[Visit]] = {}
    for visit in outcome.visits:
        grouped.setdefault(visit.site, []).append(visit)
    return grouped


def _slots(
    visits: list[list[Visit]], sizes: list[tuple[int, int]], scenario_axes: int
) -> list[Slot]:
    """Return slots for a site's leading visits, up to the first that fits no pattern."""
    draw_axes = int(any(k > 1 for _, k in sizes))
    slots: list[Slot] = []
    for number in range(max(map(len, visits))):
        seen = [(v[number], size) for v, size in zip(visits, sizes, strict=True) if number < len(v)]
        if not all(visit.from_normals for visit, _ in seen):
            break
        if slots and all(visit.shape == slots[-1].shape_at(*size) for visit, size in seen):
            slots.append(slots[-1])
            continue
        shape = fitted_shape([visit.shape for visit, _ in seen], [size for _, size in seen])
        if shape is None or len(seen) < len(visits):
            break
        if (sum(a[1] for a in shape), sum(a[2] for a in shape)) != (scenario_axes, draw_axes):
            break
        slots.append(Slot(shape, layouts(shape)[0]))
    return slots
