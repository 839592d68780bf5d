"""Which of a model's random numbers a sampler may choose. Plain records, since they are stored."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Call:
    """Calls that a `Model` makes to its generator from one place in its code, all alike.

    ``site`` numbers the places in order of first use. The record covers ``repeat`` visits to it
    from visit ``visit``; the r-th takes coordinates from ``coordinate + r * stride`` onward.
    ``shape`` is that of the numbers taken, each axis as (c, a, b) for a length of c n^a k^b. If no
    axis has n, the calls are made for each scenario in turn. ``layout`` splits the numbers, in C
    order, into axes: 0 for the scenarios, -1 for the draws, and a length for coordinates.
    """

    method: str
    site: int
    shape: tuple[tuple[int, int, int], ...]
    layout: tuple[int, ...]
    coordinate: int = 0
    visit: int = 0
    repeat: int = 1
    stride: int = 0


@dataclass(frozen=True)
class Coordinates:
    """The independent standard normals behind a model that a sampler may choose.

    ``outer`` of them make one scenario, and ``inner`` one inner draw. A uniform counts as one,
    through the normal distribution function. Where some or all of a stage's random numbers are out
    of reach, its reason says why, as a clause for users. Finding them took ``probe_draws`` inner
    draws, and each later spot check may take ``check_draws``. In a comparison, ``models`` are
    each model's own.
    """

    outer: int
    inner: int
    outer_calls: tuple[Call, ...] = ()
    inner_calls: tuple[Call, ...] = ()
    outer_reason: str = ""
    inner_reason: str = ""
    probe_draws: int = 0
    check_draws: int = 0
    models: tuple[Coordinates, ...] = ()
